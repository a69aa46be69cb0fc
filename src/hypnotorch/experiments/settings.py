"""From the composed config to checked settings. Nothing here imports torch, so it is quick."""

import difflib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from hydra.utils import get_class
from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveInt,
    ValidationError,
    field_validator,
)

from hypnotorch.data.options import DataOptions
from hypnotorch.data.sources.source import Source
from hypnotorch.errors import HypnotorchError, require_extra
from hypnotorch.options import Options
from hypnotorch.preprocessing import Preprocessing
from hypnotorch.tasks.recipes import DistanceRecipe, PretextRecipe, Score, StagingRecipe

log = logging.getLogger(__name__)

_PRETEXTS = {
    "relative_positioning": "hypnotorch.tasks.distances.RelativePositioning",
    "temporal_shuffling": "hypnotorch.tasks.distances.TemporalShuffling",
}
_WITH_ENCODER = ("linear_probe", "fine_tune")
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
    name: str
    net: dict[str, Any]
    channels: list[str]
    channel_pairs: bool
    preprocessing: Preprocessing
    pretrain: StagingRecipe | None
    train: StagingRecipe
    fine_tune: dict[str, Any] | None = None

    @field_validator("net")
    @classmethod
    def _check_dropout(cls, net: dict[str, Any]) -> dict[str, Any]:
        share = net.get("dropout")
        if isinstance(share, int | float) and not 0 <= share <= 1:
            raise ValueError(f"the dropout probability is {share}, but should lie from 0 to 1")
        return net


class SslOptions(Options):
    name: str
    encoder: str | None = None
    probe_c: float = Field(1.0, gt=0)


class LoggerOptions(Options):
    name: Literal["csv", "wandb", "mlflow", "tensorboard"]
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    tags: list[str] = Field(default_factory=list)
    offline: bool = False
    tracking_uri: str | None = None


class _TrainerKeys(Options):
    """Those that can be judged without Lightning, which judges the rest."""

    model_config = ConfigDict(extra="ignore")

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] | None = None
    devices: PositiveInt | Literal["auto", -1] | list[int] | None = None
    max_epochs: PositiveInt | None = None
    num_nodes: PositiveInt | None = None
    accumulate_grad_batches: PositiveInt | None = None
    gradient_clip_val: NonNegativeFloat | None = None
    limit_train_batches: float | None = Field(None, gt=0)


class RunOptions(Options):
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
class PretextSettings:
    target: str  # the task's class, which alone knows all its keys
    keys: dict[str, Any]


@dataclass(frozen=True)
class Settings:
    run: RunOptions
    source: Source
    data: DataOptions
    model: ModelOptions
    ssl: SslOptions
    pretext: PretextSettings | None

    @property
    def probes(self) -> bool:
        return self.pretext is not None or self.ssl.name == "linear_probe"

    @property
    def origin(self) -> str | None:
        """The model that the run starts from."""
        return self.run.init or self.ssl.encoder


def read_settings(config: dict[str, Any]) -> Settings:
    rest = dict(config)
    data, model, ssl = (dict(rest.pop(group)) for group in ("data", "model", "ssl"))
    with keys_under("", RunOptions):
        run = RunOptions(**rest)
    _check_trainer(run)
    shared = {key: data.pop(key) for key in DataOptions.model_fields if key in data}
    with keys_under("data", DataOptions):
        options = DataOptions(**shared)
        options.reading()
        if options.leads and options.channels:
            options.leads.check_named_channels(name for slot in options.slots for name in slot)
        source_class = get_class(data.pop("_target_"))
        source = source_class(**{key: _expanded(key, value) for key, value in data.items()})

    # The command line's general limits win over each phase's own.
    limits = {
        "max_epochs": run.trainer.get("max_epochs"),
        "gradient_clip": run.trainer.get("gradient_clip_val"),
        "batch_size": options.batch_size,
    }
    limits = {name: value for name, value in limits.items() if value is not None}
    for phase in ("pretrain", "train"):
        if isinstance(model[phase], dict):
            model[phase] = _recipe(model[phase] | limits)
    with keys_under("model", ModelOptions):
        model_options = ModelOptions(**model)
    ssl_options, pretext = _read_ssl(ssl | limits, run.init)
    return Settings(run, source, options, model_options, ssl_options, pretext)


def _recipe(keys: dict[str, Any]) -> dict[str, Any]:
    """A scheduler has its `interval` beside its arguments, and takes the plateau rule's place."""
    if not isinstance(keys.get("scheduler"), dict):
        return keys
    scheduler = dict(keys["scheduler"])
    interval = scheduler.pop("interval", "epoch")
    return keys | {"scheduler": scheduler, "scheduler_interval": interval, "plateau": None}


def _read_ssl(keys: dict[str, Any], init: str | None) -> tuple[SslOptions, PretextSettings | None]:
    name = keys["name"]
    target = keys.pop("_target_", None) or _PRETEXTS.get(name)
    shared = {key: keys.pop(key) for key in SslOptions.model_fields}
    if target is None and name not in ("none", *_WITH_ENCODER):
        raise HypnotorchError(f"ssl={name} names no task. Give its class as _target_ in its file.")
    if shared["encoder"] and init:
        raise HypnotorchError("init and ssl.encoder both name a model to start from. Keep one.")
    if name in _WITH_ENCODER and not (shared["encoder"] or init):
        raise HypnotorchError(f"ssl={name} needs an encoder: add ssl.encoder=RUN/model.")
    if name not in _WITH_ENCODER and shared.pop("encoder"):
        log.warning("ssl.encoder is ignored: it goes with ssl=linear_probe or ssl=fine_tune.")
    keys = _recipe(keys)
    with keys_under("ssl", DistanceRecipe):
        options = SslOptions(**shared)
        if target is None or target in _PRETEXTS.values():
            DistanceRecipe(**keys)
        else:
            PretextRecipe(**{k: v for k, v in keys.items() if k in PretextRecipe.model_fields})
    return options, PretextSettings(target, keys) if target else None


def _check_trainer(run: RunOptions) -> None:
    with keys_under("trainer"):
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


@contextmanager
def keys_under(prefix: str, schema: type[Options] | None = None) -> Iterator[None]:
    """Turn pydantic's report into one line that names the config key."""
    try:
        yield
    except ValidationError as error:
        fault = error.errors()[0]
        path = [part for part in fault["loc"] if isinstance(part, str) and part.isidentifier()]
        key = ".".join(filter(None, [prefix, *path])).replace("scheduler_", "scheduler.")
        if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            close = difflib.get_close_matches(path[-1], schema.model_fields if schema else [], 1)
            hint = f"Did you mean {close[0]}?" if close else "`--help` lists the keys."
            raise HypnotorchError(f"There is no config key {key}. {hint}") from error
        cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        value = "" if isinstance(fault["input"], dict) else f"={fault['input']}"
        raise HypnotorchError(f"{key}{value} is not possible: {cause.rstrip('.')}.") from error
    except ImportError as error:
        raise HypnotorchError(f"{prefix}._target_ cannot be imported: {error}") from error
