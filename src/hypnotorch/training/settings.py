"""From the composed config to checked settings, before any download or training."""

import difflib
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from hydra.errors import InstantiationException
from hydra.utils import get_class, instantiate
from pydantic import Field, PositiveInt, TypeAdapter, ValidationError

from hypnotorch.data.datamodule import DataOptions
from hypnotorch.data.sources.source import Source
from hypnotorch.errors import HypnotorchError
from hypnotorch.options import Options
from hypnotorch.preprocessing import Preprocessing
from hypnotorch.tasks.pretext import PretextRecipe
from hypnotorch.tasks.staging import StagingRecipe
from hypnotorch.training.tracking import LoggerOptions

log = logging.getLogger(__name__)

PRETEXT_WINDOWS = {"relative_positioning": 2, "temporal_shuffling": 3}


class ModelOptions(Options):
    name: str
    net: dict[str, Any]
    channels: list[str] = Field(min_length=1)
    channel_pairs: bool
    preprocessing: Preprocessing
    pretrain: StagingRecipe | None
    train: StagingRecipe


class SslOptions(Options):
    name: Literal["none", "relative_positioning", "temporal_shuffling", "linear_probe", "fine_tune"]
    encoder: str | None = None
    probe_c: float = Field(1.0, gt=0)


class RunOptions(Options):
    seed: int = Field(ge=0, lt=2**32)
    resume: Path | None
    objective: Literal["loss", "kappa", "macro_f1", "accuracy", "balanced_accuracy"]
    network: str | None
    published: dict[str, float] | None
    trainer: dict[str, Any]
    logger: LoggerOptions


@dataclass(frozen=True)
class Settings:
    run: RunOptions
    source: Source
    data: DataOptions
    model: ModelOptions
    ssl: SslOptions
    pretext: PretextRecipe | None

    @property
    def probes(self) -> bool:
        return self.pretext is not None or self.ssl.name == "linear_probe"


def read_settings(config: dict[str, Any]) -> Settings:
    rest = dict(config)
    data, model, ssl = (dict(rest.pop(group)) for group in ("data", "model", "ssl"))
    with _keys_under("", RunOptions):
        run = RunOptions(**rest)
    shared = {key: data.pop(key) for key in DataOptions.model_fields if key in data}
    with _keys_under("data", DataOptions):
        options = DataOptions(**shared)
        options.hypnogram.options()
        source_class = get_class(data.pop("_target_"))
        source = source_class(**{key: _expanded(key, value) for key, value in data.items()})

    def recipe(values: dict[str, Any], key: str) -> dict[str, Any]:
        """The command line's general limits win over each phase's own."""
        general = {
            "max_epochs": run.trainer.get("max_epochs"),
            "gradient_clip": run.trainer.get("gradient_clip_val"),
            "batch_size": options.batch_size,
        }
        given = {name: value for name, value in general.items() if value is not None}
        return values | given | {"optimizer": _optimizer(values.get("optimizer"), key)}

    with _keys_under("trainer"):
        TypeAdapter(dict[str, PositiveInt | None]).validate_python(
            {
                key: run.trainer.get(key)
                for key in ("max_epochs", "num_nodes", "accumulate_grad_batches")
            }
        )
    for phase in ("pretrain", "train"):
        model[phase] = model[phase] and recipe(model[phase], f"model.{phase}")
    with _keys_under("model", ModelOptions):
        model_options = ModelOptions(**model)
    with _keys_under("ssl", PretextRecipe):
        shared = {key: ssl.pop(key) for key in SslOptions.model_fields}
        n_windows = PRETEXT_WINDOWS.get(shared["name"])
        pretext = PretextRecipe(n_windows=n_windows or 2, **recipe(ssl, "ssl"))
        if shared["name"] not in ("linear_probe", "fine_tune"):
            if shared.pop("encoder"):
                log.warning(
                    "ssl.encoder is ignored: it goes with ssl=linear_probe or ssl=fine_tune."
                )
        elif not shared["encoder"]:
            raise HypnotorchError(
                f"ssl={shared['name']} needs an encoder: add ssl.encoder=RUN/model."
            )
        ssl_options = SslOptions(**shared)
    return Settings(
        run, source, options, model_options, ssl_options, pretext if n_windows else None
    )


def _expanded(key: str, value: Any) -> Any:
    """Shells leave the ~ in `data.root=~/psg` alone."""
    is_path = key in ("root", "cache_dir", "manifest") and value is not None
    return Path(str(value)).expanduser() if is_path else value


def _optimizer(config: Any, key: str) -> Any:
    try:
        make = instantiate(config, _partial_=True, _convert_="all")
        make([torch.zeros(1, requires_grad=True)])
    except (InstantiationException, TypeError, ValueError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise HypnotorchError(f"{key}.optimizer cannot be built from {config}: {cause}.") from error
    return make


@contextmanager
def _keys_under(prefix: str, schema: type[Options] | None = None) -> Iterator[None]:
    """Turn pydantic's report into one line that names the config key."""
    try:
        yield
    except ValidationError as error:
        fault = error.errors()[0]
        path = [part for part in fault["loc"] if isinstance(part, str) and part.isidentifier()]
        key = ".".join(filter(None, [prefix, *path]))
        if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            close = difflib.get_close_matches(path[-1], schema.model_fields if schema else [], 1)
            hint = f"Did you mean {close[0]}?" if close else "`--help` lists the keys."
            raise HypnotorchError(f"There is no config key {key}. {hint}") from error
        cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        value = "" if isinstance(fault["input"], dict) else f"={fault['input']}"
        raise HypnotorchError(f"{key}{value} is not possible: {cause.rstrip('.')}.") from error
    except ImportError as error:
        raise HypnotorchError(f"{prefix}._target_ cannot be imported: {error}") from error
