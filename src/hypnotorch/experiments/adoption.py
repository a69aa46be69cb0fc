"""The config of a run that starts from a loaded model: its recipe, and what is really used."""

import copy
import logging
from dataclasses import asdict
from typing import Any

from omegaconf import OmegaConf

from hypnotorch.errors import listing
from hypnotorch.evaluation.runs import flatten
from hypnotorch.experiments.composing import compose, has_recipe, key_of, plain
from hypnotorch.experiments.job import Job
from hypnotorch.experiments.settings import Settings
from hypnotorch.hypnogram import STAGE_SETS
from hypnotorch.models import Network

log = logging.getLogger(__name__)

Node = dict[str, Any]

_DEFAULT_RECIPES = ("sleepstager", "embedder")


def adopted(job: Job, settings: Settings, loaded: Network) -> Node:
    recipe, model, ignored = _recipe(job, loaded)
    usual, pipeline = _model_node([f"model={recipe}"], job), loaded.input_pipeline()
    actual: Node = {
        "net": loaded.backbone.as_target(),
        "channels": pipeline.channels,
        "channel_pairs": pipeline.channel_pairs,
        "preprocessing": asdict(pipeline.preprocessing),
    }
    if settings.probes:
        actual |= {"train": usual["train"], "pretrain": None}
    elif settings.ssl.name == "none" and pipeline.stages:
        actual["pretrain"] = None  # It would pull the encoder away from the trained layers above.

    changed, used = _changed(model, usual, job), flatten(actual)
    asked = flatten({key: model[key] for key in actual})
    ignored += [f"model.{k}" for k, value in asked.items() if k in changed and value != used.get(k)]
    if ignored:
        log.warning(
            f"{listing(dict.fromkeys(ignored))} cannot apply to {settings.origin}, which keeps its "
            "own network, channels and preprocessing. The run goes on without, and records that."
        )

    config = copy.deepcopy(job.config)
    config["model"] = model | {"train": _fine_tuning(model, changed, loaded, job)} | actual
    config["data"]["stages"] = stage_count(job, loaded)
    return config


def stage_count(job: Job, loaded: Network) -> int:
    """A model of fewer stages sets `data.stages`, unless the user does."""
    asked = job.config["data"]["stages"]
    typed = asked != 5 or "data.stages" in map(key_of, job.overrides)
    return int(asked if typed or loaded.n_outputs not in STAGE_SETS else loaded.n_outputs)


def _recipe(job: Job, loaded: Network) -> tuple[str, Node, list[str]]:
    """Return the `model=` to follow, its node with the overrides, and those that were left out.

    One that the user or an experiment chose holds if it is for the loaded model's class.
    """
    model = job.config["model"]
    chosen = "model" in map(key_of, job.overrides) or job.recipe not in _DEFAULT_RECIPES
    if (
        chosen
        and job.recipe
        and model["net"]["_target_"] == loaded.backbone.as_target()["_target_"]
    ):
        return job.recipe, model, []
    trained_on = loaded.input_pipeline().trained_on
    known = trained_on and has_recipe(trained_on.recipe, job.config_dirs)
    recipe = trained_on.recipe if trained_on and known else loaded.recipe
    ignored = [f"model={job.recipe}"] if chosen else []
    kept = []
    for override in job.overrides:
        if key_of(override).startswith("model.net"):
            ignored.append(key_of(override))
        elif key_of(override) != "model":
            kept.append(override)
    return recipe, _model_node([f"model={recipe}", *kept], job), ignored


def _changed(model: Node, usual: Node, job: Job) -> set[str]:
    """Return the keys under `model` that the user or an experiment has set."""
    typed = tuple(f"{key}." for key in map(key_of, job.overrides) if key.startswith("model."))
    before = flatten(usual)
    return {
        key
        for key, value in flatten(model).items()
        if f"model.{key}.".startswith(typed) or value != before.get(key)
    }


def _fine_tuning(model: Node, changed: set[str], loaded: Network, job: Job) -> Any:
    """Return `train` with the keys of `fine_tune`, except where the user has set only the first."""
    train = OmegaConf.create(model["train"])
    if gentler := flatten(model.get("fine_tune") or {}):
        own = _changed(model, _model_node([f"model={loaded.recipe}"], job), job)
        for key, value in gentler.items():
            in_own_file = f"train.{key}" in own and f"fine_tune.{key}" not in own
            if f"train.{key}" not in changed and not in_own_file:
                OmegaConf.update(train, key, value)
    return OmegaConf.to_container(train)


def _model_node(overrides: list[str], job: Job) -> Node:
    config = compose(overrides, job.config_dirs)
    return dict(plain(config, config.hydra.runtime.choices)["model"])
