"""How `init=`, `ssl.encoder` and `evaluate` change the config to fit the model that they load."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from omegaconf import DictConfig, OmegaConf

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.experiments.compose import has_model_config, model_defaults
from hypnotorch.hypnogram import STAGE_SETS, USUAL_EPOCH_SECONDS
from hypnotorch.models import from_pretrained, published
from hypnotorch.models.pipeline import pipeline_of, staging_pipeline_of
from hypnotorch.networks import Network
from hypnotorch.networks.robustsleepnet import RobustSleepNetEnsemble
from hypnotorch.options import flatten

log = logging.getLogger(__name__)

Changes = dict[str, Any]  # by dotted key

_DEFAULT_MODELS = ("sleepstager", "embedder")  # what `model=` is when nobody chose it


def load_model(source: str, config: DictConfig) -> Network:
    """Load a model. A class of the user's counts as named by `network=` or by `model=`."""
    for key in ("net", "train", "fine_tune"):
        node = config.model.get(key, {})
        if not isinstance(node, dict | DictConfig) and (key, node) != ("fine_tune", None):
            raise HypnotorchError(f"model.{key}={node} is not possible: it should hold keys.")
    target = config.model.get("net", {}).get("_target_", "hypnotorch.")
    own = None if target.startswith("hypnotorch.") else target
    return from_pretrained(source, network=config.network or own)


def config_from_model(
    config: DictConfig,
    source: str,
    model_option: str,
    overridden: Sequence[str],
    config_dirs: Sequence[str],
) -> DictConfig:
    """Return the config of a run that starts from the model `source`.

    Its `model` node is made of four layers, each over the one before:

    1. the `model=` that the loaded model was trained as, or one chosen for the same class;
    2. that file's `fine_tune` keys, in place of those under `train`;
    3. the keys that the user or an experiment has set;
    4. the loaded model's network, channels and preprocessing, which nothing can change.

    Args:
        model_option: The `model=` that `config` was composed with, such as `chambon`.
        overridden: The keys that the user gave values for, such as `data.root`.
    """
    loaded = load_model(source, config)
    if isinstance(loaded, RobustSleepNetEnsemble):
        raise HypnotorchError(
            f"{source} is the mean of several models, and a run starts from one. Choose "
            f"the one that never saw your kind of data: {', '.join(list(published.NAMES)[1:])}."
        )
    pipeline = pipeline_of(loaded)
    fixed: Changes = {
        "net": loaded.backbone.as_target(),
        "channels": pipeline.channels,
        "channel_pairs": pipeline.channel_pairs,
        "preprocessing": asdict(pipeline.preprocessing),
    }
    del fixed["preprocessing"]["epoch_seconds"]  # The config has it under `data`.
    if config.init and config.ssl.name == "none" and pipeline.stages:
        fixed["pretrain"] = None  # It would pull the encoder away from the trained layers above.

    changes = _differences(config.model, model_defaults(model_option, config_dirs), overridden)
    used = flatten(fixed)
    ignored = [
        f"model.{key}"
        for key, value in sorted(changes.items())
        if key.partition(".")[0] in fixed and value != used.get(key)
    ]
    model = config.model
    user_named_model = "model" in overridden or model_option not in _DEFAULT_MODELS
    if not user_named_model or model["net"]["_target_"] != fixed["net"]["_target_"]:
        name = pipeline.trained_on.model_name if pipeline.trained_on else loaded.model_name
        name = name if has_model_config(name, config_dirs) else loaded.model_name
        model = _updated(model_defaults(name, config_dirs), changes)
        if user_named_model:
            ignored.insert(0, f"model={model_option}")
    if model.get("fine_tune"):
        built_in = model_defaults(loaded.model_name, config_dirs)
        model = _updated(model, _fine_tuning(model, changes, _differences(model, built_in, ())))
    if ignored:
        log.warning(
            f"{listing(ignored)} cannot apply to {source}, which keeps its own network, "
            "channels and preprocessing. The run continues without, and records that."
        )
    config = _with_data_of(loaded, source, config, overridden)
    config.model = {**model, **fixed}
    return config


def config_for_evaluation(config: DictConfig, source: str, overridden: Sequence[str]) -> DictConfig:
    """Return the config that tests the model `source` on every chosen subject."""
    if any(key.startswith("data.split") for key in overridden):
        raise HypnotorchError(
            "evaluate tests every subject, with no split. Choose with data.subjects."
        )
    idle = [
        key for key in overridden if key.startswith(("model.", "ssl", "init", "callb", "resume"))
    ]
    if "model" in overridden and config.model["net"]["_target_"].startswith("hypnotorch."):
        idle.append("model")  # It could only name a class of the user's.
    if idle:
        log.warning(f"{listing(idle)} cannot apply to a model that is only tested, and is ignored.")
    loaded = load_model(source, config)
    trained_on = staging_pipeline_of(loaded).trained_on
    name = trained_on.name if trained_on else type(loaded).__name__
    changes = {"model.name": f"{name} (evaluated)", "data.split.folds": None, "data.split.fold": 0}
    return _updated(_with_data_of(loaded, source, config, overridden), changes)


def _with_data_of(
    loaded: Network, source: str, config: DictConfig, overridden: Sequence[str]
) -> DictConfig:
    """Return the config with the model's stages, species and epoch length, unless they are set."""
    pipeline, config = pipeline_of(loaded), copy.deepcopy(config)
    data, length = config.data, pipeline.preprocessing.epoch_seconds
    for key, usual, own in (
        ("stages", 5, loaded.n_outputs if loaded.n_outputs in STAGE_SETS else 5),
        ("species", "human", pipeline.species),
        ("epoch_seconds", USUAL_EPOCH_SECONDS, length),
    ):
        if data[key] == usual and f"data.{key}" not in overridden:
            data[key] = own
    if data["epoch_seconds"] != length:
        raise HypnotorchError(
            f"{source} reads epochs of {length:g} s, so data.epoch_seconds={data['epoch_seconds']} "
            "is not possible. Leave that key out, or train a new model with it."
        )
    return config


def _differences(model: DictConfig, defaults: DictConfig, overridden: Sequence[str]) -> Changes:
    """Return the dotted keys of `model` that are overridden or differ from `defaults`."""
    prefixes = tuple(f"{key}." for key in overridden if key.startswith("model."))
    usual = flatten(defaults)
    return {
        key: value
        for key, value in flatten(model).items()
        if f"model.{key}.".startswith(prefixes) or value != usual.get(key)
    }


def _fine_tuning(model: DictConfig, changes: Changes, in_own_file: Changes) -> Changes:
    """Return the keys of `fine_tune` as keys of `train`, except where the user has set those."""
    return {
        f"train.{key}": value
        for key, value in flatten(model["fine_tune"]).items()
        if f"train.{key}" not in changes
        and (f"train.{key}" not in in_own_file or f"fine_tune.{key}" in in_own_file)
    }


def _updated(config: DictConfig, changes: Changes) -> DictConfig:
    node = copy.deepcopy(config)
    for key, value in changes.items():
        OmegaConf.update(node, key, value)
    return node
