"""A run's list of phases. This is the one place that decides which kind of run it is."""

import logging
from dataclasses import dataclass
from typing import Any

from hypnotorch.errors import HypnotorchError
from hypnotorch.options import name_config_errors
from hypnotorch.tasks.recipes import DistanceRecipe, PretextRecipe, ProbeRecipe, StagingRecipe

log = logging.getLogger(__name__)

_TASKS = "hypnotorch.tasks"
_PRETEXTS = {
    "relative_positioning": f"{_TASKS}.distances.RelativePositioning",
    "temporal_shuffling": f"{_TASKS}.distances.TemporalShuffling",
}
_WITH_ENCODER = ("linear_probe", "fine_tune")


@dataclass(frozen=True)
class PhaseConfig:
    """One phase, as the config has it. Its class is only named, since importing torch is slow."""

    target: str
    key: str  # where its recipe stands in the config
    recipe: dict[str, Any]
    option: str  # how the user asked for it


def keeps_classifier(config: dict[str, Any]) -> bool:
    """Whether the run goes on with a loaded model's own classifier."""
    return bool(config["init"]) and config["ssl"]["name"] == "none"


def is_braindecode(net: dict[str, Any]) -> bool:
    """Whether a config's `model.net` is a model of braindecode."""
    return net.get("_target_") == "hypnotorch.models.BraindecodeModel"


def list_phases(config: dict[str, Any]) -> list[PhaseConfig]:
    """Return the phases of a run in order, with their keys checked."""
    ssl = _with_limits(config["ssl"], config)
    name, encoder = ssl.pop("name"), ssl.pop("encoder")
    pretext, option = ssl.pop("_target_", None) or _PRETEXTS.get(name), f"ssl={name}"
    probe_keys = {"probe_c": ssl.pop("probe_c")}
    net = config["model"].get("net") or {}
    is_pretrained = is_braindecode(net) and bool(net.get("pretrained"))
    _check_start(name, pretext, encoder, config["init"], is_pretrained)
    with name_config_errors("ssl", DistanceRecipe):
        ProbeRecipe(**probe_keys)
        if pretext is None or pretext in _PRETEXTS.values():
            DistanceRecipe(**ssl)
        else:  # Only the task's own class knows its further keys.
            PretextRecipe(**{k: v for k, v in ssl.items() if k in PretextRecipe.model_fields})

    train = "FineTuning" if keeps_classifier(config) else "Staging"
    supervised = [_supervised(train, "train", config)]
    if config["model"]["pretrain"]:
        supervised.insert(0, _supervised("EncoderPretraining", "pretrain", config))
    probe = PhaseConfig(f"{_TASKS}.probe.LinearProbe", "ssl", probe_keys, option)
    if pretext:
        return [PhaseConfig(pretext, "ssl", ssl, option), probe]
    return [probe] if name == "linear_probe" else supervised


def describe_method(config: dict[str, Any]) -> tuple[str, str]:
    """Return the name of the run's method for its model's file, and a title for its report."""
    model, data, ssl = (config[group]["name"] for group in ("model", "data", "ssl"))
    if ssl != "none":
        return ssl, f"{model} with {ssl.replace('_', ' ')} on {data}"
    return "supervised", f"{model}{', fine-tuned' if config['init'] else ''} on {data}"


def _supervised(task: str, phase: str, config: dict[str, Any]) -> PhaseConfig:
    key, recipe = f"model.{phase}", config["model"][phase]
    if not isinstance(recipe, dict):
        raise HypnotorchError(f"{key}={recipe} is not possible: it should hold a phase's keys.")
    recipe = _with_limits(recipe, config)
    with name_config_errors(key, StagingRecipe):
        StagingRecipe(**recipe)
    return PhaseConfig(f"{_TASKS}.staging.{task}", key, recipe, option=key)


def _with_limits(recipe: dict[str, Any], config: dict[str, Any]) -> dict[str, Any]:
    """Apply the keys that hold for every phase, and part a scheduler from its `interval`."""
    limits = {
        "max_epochs": config["trainer"].get("max_epochs"),
        "gradient_clip": config["trainer"].get("gradient_clip_val"),
        "batch_size": config["data"].get("batch_size"),
    }
    recipe = recipe | {name: value for name, value in limits.items() if value is not None}
    if isinstance(recipe.get("scheduler"), dict):  # It takes the plateau rule's place.
        scheduler = dict(recipe["scheduler"])
        interval = scheduler.pop("interval", "epoch")
        recipe |= {"scheduler": scheduler, "scheduler_interval": interval, "plateau": None}
    return recipe


def _check_start(
    name: str, pretext: str | None, encoder: str | None, init: str | None, is_pretrained: bool
) -> None:
    if pretext is None and name not in ("none", *_WITH_ENCODER):
        raise HypnotorchError(f"ssl={name} names no task. Give its class as _target_ in its file.")
    if encoder and init:
        raise HypnotorchError("init and ssl.encoder both name a model to start from. Keep one.")
    if name in _WITH_ENCODER and not (encoder or init or is_pretrained):
        raise HypnotorchError(f"ssl={name} needs an encoder: add ssl.encoder=RUN/model.")
    if encoder and name not in _WITH_ENCODER:
        log.warning("ssl.encoder is ignored: it goes with ssl=linear_probe or ssl=fine_tune.")


def initial_source(config: dict[str, Any]) -> str | None:
    """Return the folder, name or Hub id of the model that the run starts from, if any."""
    source = config["init"]
    if source is None and config["ssl"]["name"] in _WITH_ENCODER:
        source = config["ssl"]["encoder"]
    return None if source is None else str(source)
