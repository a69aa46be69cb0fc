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


def adopted(job: Job, settings: Settings, loaded: Network) -> dict[str, Any]:
    pipeline, net = loaded.input_pipeline(), loaded.backbone.as_target()
    config, typed = copy.deepcopy(job.config), job.overrides
    choice = next((o.partition("=")[2] for o in typed if key_of(o) == "model"), None)
    ignored = []
    if choice is None or config["model"]["net"]["_target_"] != net["_target_"]:
        if choice:
            ignored.append(f"model={choice}")
        choice = pipeline.trained_on.recipe if pipeline.trained_on else ""
        if not has_recipe(choice, job.config_dirs):
            choice = loaded.recipe
        rest = [o for o in typed if key_of(o) != "model" and not key_of(o).startswith("model.net")]
        ignored += [key_of(o) for o in typed if key_of(o).startswith("model.net")]
        config["model"] = _model_node([f"model={choice}", *rest], job)
    model, usual = config["model"], _model_node([f"model={choice}"], job)

    def changed(key: str) -> bool:
        """Whether the user or an experiment has set this key under `model`."""
        named = any(f"model.{key}.".startswith(f"{key_of(o)}.") for o in typed if "." in key_of(o))
        return named or flatten(model).get(key) != flatten(usual).get(key)

    actual: dict[str, Any] = {
        "net": net,
        "channels": pipeline.channels,
        "channel_pairs": pipeline.channel_pairs,
        "preprocessing": asdict(pipeline.preprocessing),
    }
    if settings.probes:
        actual |= {"train": usual["train"], "pretrain": None}
    elif settings.ssl.name == "none" and pipeline.stages:
        actual["pretrain"] = None  # It would pull the encoder away from the trained layers above.
    asked = flatten({key: model[key] for key in actual})
    ignored += [
        f"model.{k}" for k, v in asked.items() if changed(k) and v != flatten(actual).get(k)
    ]
    if ignored:
        log.warning(
            f"{listing(dict.fromkeys(ignored))} cannot apply to {settings.origin}, which keeps its "
            "own network, channels and preprocessing. The run goes on without, and records that."
        )

    gentler = {
        k: v for k, v in flatten(model["fine_tune"] or {}).items() if not changed(f"train.{k}")
    }
    train = OmegaConf.create(model["train"])
    for key, value in gentler.items():
        OmegaConf.update(train, key, value)
    config["model"] = model | {"train": OmegaConf.to_container(train)} | actual
    config["data"]["stages"] = stage_count(job, loaded)
    return config


def stage_count(job: Job, loaded: Network) -> int:
    """A model of fewer stages sets `data.stages`, unless the user does."""
    asked = job.config["data"]["stages"]
    typed = asked != 5 or "data.stages" in map(key_of, job.overrides)
    return int(asked if typed or loaded.n_outputs not in STAGE_SETS else loaded.n_outputs)


def _model_node(overrides: list[str], job: Job) -> dict[str, Any]:
    config = compose(overrides, job.config_dirs)
    return dict(plain(config, config.hydra.runtime.choices)["model"])
