"""From the composed config to checked settings. Nothing here imports torch, so it is quick."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from omegaconf import DictConfig, OmegaConf
from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveInt,
    field_validator,
)

from hypnotorch.data import Pairs
from hypnotorch.data.named import read_data_keys
from hypnotorch.data.options import DataOptions
from hypnotorch.data.sources.source import Source
from hypnotorch.errors import HypnotorchError, require_extra
from hypnotorch.experiments.keys import PHASE_KEYS
from hypnotorch.options import Options, name_config_errors
from hypnotorch.preprocessing import Preprocessing
from hypnotorch.tasks.recipes import (
    PretextRecipe,
    PretrainRecipe,
    ProbeRecipe,
    Recipe,
    StagingRecipe,
)
from hypnotorch.tracking.options import LoggerOptions

log = logging.getLogger(__name__)

_WITH_ENCODER = ("linear_probe", "fine_tune")
_PRECISIONS = ("auto", "32-true", "32", "bf16-mixed", "bf16", "16-mixed", "16")
_REFUSED_BY_TRAINER = {
    "default_root_dir": "the run's folder is that root. Set hydra.run.dir",
    "limit_test_batches": "the test covers every epoch. Choose subjects with data.split.test",
    "limit_predict_batches": "the scores cover every epoch",
    "overfit_batches": "each pass draws new batches. Set data.labels_per_class",
    "barebones": "a run needs its callbacks",
    "use_distributed_sampler": "the samplers share out the batches themselves",
}


class ModelOptions(Options):
    """The keys under `model`, apart from its recipes."""

    name: str
    net: dict[str, Any]
    channels: list[str]
    channel_pairs: bool
    preprocessing: Preprocessing
    fine_tune: dict[str, Any] | None = None
    sequence_length: int  # that of `model.train`

    @property
    def pretrained(self) -> str | None:
        """The weights that a model of braindecode starts from, if it does."""
        is_braindecode = self.net.get("_target_") == "hypnotorch.models.BraindecodeModel"
        return str(source) if is_braindecode and (source := self.net.get("pretrained")) else None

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
    objective: Literal[
        "loss", "cross_entropy", "macro_f1", "kappa", "accuracy", "balanced_accuracy"
    ]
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
    method: str  # "supervised", or the name of the `ssl` option
    recipes: list[Recipe | ProbeRecipe]  # of the phases, in order
    initial_source: str | None  # the model that the run starts from

    @property
    def keeps_classifier(self) -> bool:
        """Whether the run continues with a loaded model's own classifier."""
        return bool(self.run.init) and self.method == "supervised"

    @property
    def title(self) -> str:
        """The title of the run's report."""
        if self.method != "supervised":
            return f"{self.model.name} with {self.method.replace('_', ' ')} on {self.data.name}"
        return f"{self.model.name}{', fine-tuned' if self.run.init else ''} on {self.data.name}"


def read_settings(config: DictConfig) -> Settings:
    """Check every key of a resolved config."""
    rest: Any = OmegaConf.to_container(config)
    data, model, ssl = (rest.pop(group) for group in ("data", "model", "ssl"))
    with name_config_errors("", RunOptions):
        run = RunOptions(**rest)
    _check_trainer(run)
    source, options = read_data_keys(data, "data")
    if isinstance(steps := model["preprocessing"], dict):
        if "epoch_seconds" in steps:
            raise HypnotorchError("The length of an epoch is set with data.epoch_seconds.")
        steps["epoch_seconds"] = options.epoch_seconds
    limits = {  # which hold for every phase
        "max_epochs": run.trainer.get("max_epochs"),
        "gradient_clip": run.trainer.get("gradient_clip_val"),
        "batch_size": options.batch_size,
    }
    limits = {name: value for name, value in limits.items() if value is not None}
    supervised = [
        _recipe(PretrainRecipe, pretrain, limits)
        for pretrain in [model.pop("pretrain")]
        if pretrain
    ]
    supervised.append(_recipe(StagingRecipe, model.pop("train"), limits))
    if "sequence_length" in model:
        raise HypnotorchError("There is no config key model.sequence_length. It is under train.")
    with name_config_errors("model", ModelOptions):
        model_options = ModelOptions(**model | {"sequence_length": supervised[-1].sequence_length})
    method = "supervised" if ssl["name"] == "none" else ssl["name"]
    _check_start(ssl, run.init, is_pretrained=bool(model_options.pretrained))
    recipes = _ssl_recipes(ssl, limits) or supervised
    return Settings(run, source, options, model_options, method, recipes, initial_source(config))


def initial_source(config: DictConfig) -> str | None:
    """Return the folder, name or Hub id of the model that the run starts from, if any."""
    source = config.init
    if source is None and config.ssl.name in _WITH_ENCODER:
        source = config.ssl.encoder
    return None if source is None else str(source)


def _recipe(cls: type[Recipe], keys: Any, limits: dict[str, Any]) -> Any:
    if not isinstance(keys, dict):
        raise HypnotorchError(
            f"{PHASE_KEYS[cls.phase]}={keys} is not possible: it should hold a phase's keys."
        )
    with name_config_errors(PHASE_KEYS[cls.phase], cls):
        return cls(**keys | limits)


def _ssl_recipes(ssl: dict[str, Any], limits: dict[str, Any]) -> list[Any]:
    """Return the pretext task and the probe, as far as the run has them."""
    name, _ = ssl.pop("name"), ssl.pop("encoder")
    with name_config_errors("ssl", Pairs):
        probe = ProbeRecipe(probe_c=ssl.pop("probe_c"))
        pretext = _recipe(PretextRecipe, ssl, limits)
        if not pretext.target:  # Its further keys are those that `ssl=none` declares.
            Pairs(**{key: value for key, value in pretext.model_extra.items() if key != "dropout"})
    return [pretext, probe] if pretext.target else [probe] * (name == "linear_probe")


def _check_start(ssl: dict[str, Any], init: str | None, is_pretrained: bool) -> None:
    name, encoder = ssl["name"], ssl["encoder"]
    if not ssl["_target_"] and name not in ("none", *_WITH_ENCODER):
        raise HypnotorchError(f"ssl={name} names no task. Give its class as _target_ in its file.")
    if encoder and init:
        raise HypnotorchError("init and ssl.encoder both name a model to start from. Keep one.")
    if name in _WITH_ENCODER and not (encoder or init or is_pretrained):
        raise HypnotorchError(f"ssl={name} needs an encoder: add ssl.encoder=RUN/model.")
    if encoder and name not in _WITH_ENCODER:
        log.warning("ssl.encoder is ignored: it goes with ssl=linear_probe or ssl=fine_tune.")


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
