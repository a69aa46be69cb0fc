"""The config keys of a phase. Nothing here imports torch, so a mistake is reported at once."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hypnotorch.hypnogram import STAGE_SETS
from hypnotorch.options import Options

Score = Literal["loss", "macro_f1", "kappa", "accuracy", "balanced_accuracy"]


class Plateau(Options):
    """The rule that lowers the rate after `patience` validations without a better score."""

    factor: float = Field(gt=0, lt=1)
    patience: int = Field(ge=1)


class Recipe(Options):
    """How one phase optimises, and when it stops.

    The first four are a `_target_` with its arguments in a config. By the time a task has them,
    the first three are functions that make the object, and the augmentations are the objects.
    """

    optimizer: Any
    scheduler: Any = None
    loss: Any = None
    augmentations: list[Any] = Field(default_factory=list)

    scheduler_interval: Literal["epoch", "step"] = "epoch"
    batch_size: int = Field(ge=1)
    max_epochs: int = Field(ge=1)
    patience: int | None = Field(None, ge=1)
    plateau: Plateau | None = None
    monitor: Score = "loss"
    gradient_clip: float | None = Field(None, ge=0)
    encoder_lr: float | None = Field(None, ge=0)
    reestimate_norms: bool = False

    @field_validator("optimizer")
    @classmethod
    def _check_rate(cls, optimizer: Any) -> Any:
        rate = optimizer.get("lr", 0) if isinstance(optimizer, dict) else 0
        if not isinstance(rate, int | float) or not rate >= 0:
            raise ValueError(f"Invalid learning rate {rate}: lr should be a number, 0 or more")
        return optimizer


class StagingRecipe(Recipe):
    """The keys of a supervised phase: `model.train` or `model.pretrain`."""

    sampling: Literal[
        "epochs", "oversampled", "sequences", "balanced_sequences", "consecutive_sequences"
    ] = "epochs"
    sequence_length: int = Field(1, ge=1)
    sequence_step: int | None = Field(None, ge=1)
    cohort_balance: float = Field(0, ge=0, le=1)
    class_weights: bool | dict[str, float] = False
    augment: bool = False
    sum_over_sequence: bool = False
    first_layer_l2: float = Field(0, ge=0)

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


class ProbeRecipe(Options):
    """The keys of the linear probe."""

    probe_c: float = Field(1.0, gt=0)


class PretextRecipe(Recipe):
    """The keys under `ssl` that every pretext task has. A task may add its own in a subclass."""

    samples_per_recording: int = Field(ge=2)


class DistanceRecipe(PretextRecipe):
    """The keys of relative positioning and temporal shuffling."""

    tau_pos_seconds: float = Field(gt=0)
    tau_neg_seconds: float
    same_recording_negatives: bool = True
    dropout: float = Field(0.5, ge=0, lt=1)

    @model_validator(mode="after")
    def _check_distances(self) -> Self:
        if self.tau_pos_seconds > self.tau_neg_seconds:
            raise ValueError(
                "it needs tau_pos_seconds ≤ tau_neg_seconds, and they are "
                f"{self.tau_pos_seconds:g} and {self.tau_neg_seconds:g}"
            )
        return self
