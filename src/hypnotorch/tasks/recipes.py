"""The config keys of a phase. Nothing here imports torch, so a mistake is reported at once."""

from typing import Any, ClassVar, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from hypnotorch.evaluation.scores import monitor_mode
from hypnotorch.hypnogram import STAGE_SETS
from hypnotorch.options import Options

Target = dict[str, Any]  # a `_target_` with its arguments


class Plateau(Options):
    """The rule that lowers the rate after `patience` validations without a better score."""

    factor: float = Field(gt=0, lt=1)
    patience: int = Field(ge=1)


class Recipe(Options):
    """How one phase optimises, and when it stops. Further keys are its module's arguments."""

    model_config = ConfigDict(extra="allow")

    phase: ClassVar[str]  # its name in the history and the trackers

    target: str | None = Field(None, alias="_target_")
    optimizer: Any
    scheduler: Any = None
    loss: Any = None
    augmentations: list[Any] = Field(default_factory=list)
    scheduler_interval: Literal["epoch", "step"] = "epoch"
    batch_size: int = Field(ge=1)
    max_epochs: int = Field(ge=1)
    patience: int | None = Field(None, ge=1)
    plateau: Plateau | None = None
    monitor: str = "loss"
    gradient_clip: float | None = Field(None, ge=0)
    encoder_lr: float | None = Field(None, ge=0)
    reestimate_norms: bool = False

    @model_validator(mode="before")
    @classmethod
    def _part_scheduler_from_interval(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or not isinstance(keys.get("scheduler"), dict):
            return keys
        scheduler = dict(keys["scheduler"])
        interval = scheduler.pop("interval", keys.get("scheduler_interval", "epoch"))
        return keys | {"scheduler": scheduler, "scheduler_interval": interval, "plateau": None}

    @field_validator("optimizer")
    @classmethod
    def _check_rate(cls, optimizer: Any) -> Any:
        rate = optimizer.get("lr", 0) if isinstance(optimizer, dict) else 0
        if not isinstance(rate, int | float) or not rate >= 0:
            raise ValueError(f"Invalid learning rate {rate}: lr should be a number, 0 or more")
        return optimizer

    @field_validator("monitor")
    @classmethod
    def _check_monitor(cls, monitor: str) -> str:
        monitor_mode(monitor)
        return monitor


class StagingRecipe(Recipe):
    """The keys under `model.train`."""

    phase = "train"

    sampling: (
        Literal["epochs", "oversampled", "sequences", "balanced_sequences", "consecutive_sequences"]
        | Target
    ) = "epochs"
    sequence_length: int = Field(1, ge=1)
    sequence_step: int | None = Field(None, ge=1)
    cohort_balance: float = Field(0, ge=0, le=1)
    class_weights: bool | dict[str, float] = False
    augment: bool = False
    sum_over_sequence: bool = False
    first_layer_l2: float = Field(0, ge=0)
    freeze_encoder: bool = False

    @model_validator(mode="after")
    def _check_weights_and_order(self) -> Self:
        weights = self.class_weights if isinstance(self.class_weights, dict) else {}
        names = {name for stages in STAGE_SETS.values() for name in stages.names}
        if weights.keys() - names or not all(weight > 0 for weight in weights.values()):
            raise ValueError("class_weights should give stages positive weights, like {N1: 1.5}")
        if self.sampling == "consecutive_sequences" and (self.sequence_step or self.cohort_balance):
            raise ValueError(
                "consecutive_sequences reads each night once in order, so sequence_step and "
                "cohort_balance need sampling=sequences"
            )
        return self


class PretrainRecipe(StagingRecipe):
    """The keys under `model.pretrain`, for the epoch encoder under a temporary classifier."""

    phase = "pretrain"


class PretextRecipe(Recipe):
    """The keys under `ssl`. Further ones are the arguments of its sampling or of its module."""

    phase = "pretext"

    sampling: Literal["epochs", "pairs", "triples", "stretches"] | Target = "epochs"
    samples_per_recording: int = Field(ge=2)


class ProbeRecipe(Options):
    """The keys of the linear probe."""

    phase: ClassVar[str] = "probe"

    probe_c: float = Field(1.0, gt=0)
