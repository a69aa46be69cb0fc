"""From the composed config to checked settings. Nothing here imports torch, so it is quick."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from hydra.utils import get_class
from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveInt,
    field_validator,
)

from hypnotorch.data.options import DataOptions
from hypnotorch.data.sources.source import Source
from hypnotorch.errors import HypnotorchError, require_extra
from hypnotorch.experiments.phases import PhaseConfig, initial_source, list_phases
from hypnotorch.options import Options, name_config_errors
from hypnotorch.preprocessing import Preprocessing
from hypnotorch.tasks.recipes import Score
from hypnotorch.tracking.options import LoggerOptions

_PRECISIONS = ("auto", "32-true", "32", "bf16-mixed", "bf16", "16-mixed", "16")
_REFUSED_BY_TRAINER = {
    "default_root_dir": "the run's folder is that root. Set hydra.run.dir",
    "limit_test_batches": "the test covers every epoch. Choose subjects with data.split.test",
    "limit_predict_batches": "a run has no prediction loop",
    "overfit_batches": "each pass draws new batches. Set data.labels_per_class",
    "barebones": "a run needs its callbacks",
    "use_distributed_sampler": "the samplers share out the batches themselves",
}


class ModelOptions(Options):
    """The keys under `model`."""

    name: str
    net: dict[str, Any]
    channels: list[str]
    channel_pairs: bool
    preprocessing: Preprocessing
    pretrain: Any  # `list_phases` checks this and `train`.
    train: Any
    fine_tune: dict[str, Any] | None = None

    @field_validator("net")
    @classmethod
    def _check_dropout(cls, net: dict[str, Any]) -> dict[str, Any]:
        share = net.get("dropout")
        if isinstance(share, int | float) and not 0 <= share <= 1:
            raise ValueError(f"the dropout probability is {share}, but should lie from 0 to 1")
        return net


class _TrainerKeys(Options):
    """The keys under `trainer` that can be checked without importing Lightning."""

    model_config = ConfigDict(extra="ignore")

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] | None = None
    devices: PositiveInt | Literal["auto", -1] | list[int] | None = None
    max_epochs: PositiveInt | None = None
    num_nodes: PositiveInt | None = None
    accumulate_grad_batches: PositiveInt | None = None
    gradient_clip_val: NonNegativeFloat | None = None
    limit_train_batches: float | None = Field(None, gt=0)


class RunOptions(Options):
    """The keys at the top of the config."""

    seed: int = Field(ge=0, lt=2**32)
    resume: Path | None
    init: str | None
    objective: Score
    network: str | None
    published: dict[str, float] | None
    trainer: dict[str, Any]
    callbacks: dict[str, dict[str, Any] | None]
    logger: LoggerOptions


@dataclass(frozen=True)
class Settings:
    """A run's resolved config, checked and typed."""

    run: RunOptions
    source: Source
    data: DataOptions
    model: ModelOptions
    phases: list[PhaseConfig]
    initial_source: str | None  # the model that the run starts from


def read_settings(config: dict[str, Any]) -> Settings:
    """Check every key of a resolved config."""
    rest = dict(config)
    data, model, _ = (dict(rest.pop(group)) for group in ("data", "model", "ssl"))
    with name_config_errors("", RunOptions):
        run = RunOptions(**rest)
    _check_trainer(run)
    source, options = read_data_settings(data)
    if isinstance(steps := model["preprocessing"], dict):
        if "epoch_seconds" in steps:
            raise HypnotorchError("The length of an epoch is set with data.epoch_seconds.")
        model["preprocessing"] = steps | {"epoch_seconds": options.epoch_seconds}
    with name_config_errors("model", ModelOptions):
        model_options = ModelOptions(**model)
    return Settings(
        run=run,
        source=source,
        data=options,
        model=model_options,
        phases=list_phases(config),
        initial_source=initial_source(config),
    )


def read_data_settings(config: dict[str, Any]) -> tuple[Source, DataOptions]:
    """Return the source that the keys under `data` name, and the keys that all sources share."""
    data = dict(config)
    shared = {key: data.pop(key) for key in DataOptions.model_fields if key in data}
    with name_config_errors("data", DataOptions):
        options = DataOptions(**shared)
        options.hypnogram_options()
        if options.leads and options.channels:
            options.leads.check_named_channels(name for slot in options.slots for name in slot)
        source_class = get_class(data.pop("_target_"))
        source = source_class(**{key: _expanded(key, value) for key, value in data.items()})
    return source, options


def _check_trainer(run: RunOptions) -> None:
    with name_config_errors("trainer"):
        _TrainerKeys(**run.trainer)
    for key, reason in _REFUSED_BY_TRAINER.items():
        value = run.trainer.get(key)
        if value or (value is not None and key.startswith("limit")):
            raise HypnotorchError(f"trainer.{key} would have no effect: {reason}.")
    precision = run.trainer.get("precision")
    if precision is not None and str(precision) not in _PRECISIONS:
        raise HypnotorchError(
            f"trainer.precision={precision} is not possible. Precision must keep the weights in "
            "float32: use 32-true, bf16-mixed or 16-mixed."
        )
    if run.trainer.get("logger") is False and run.logger.name != "csv":
        raise HypnotorchError(f"trainer.logger=false and logger={run.logger.name} clash. Keep one.")
    if run.logger.name in ("mlflow", "tensorboard"):
        require_extra(run.logger.name, run.logger.name, f"logger={run.logger.name}")


def _expanded(key: str, value: Any) -> Any:
    """Shells leave the ~ in `data.root=~/psg` alone."""
    if key not in ("root", "cache_dir", "manifest") or value is None:
        return value
    if isinstance(value, list):
        return [_expanded(key, item) for item in value]
    return Path(str(value)).expanduser()
