"""Bringing the config of an earlier run folder up to date, with the meaning that it had."""

import copy
from typing import Any

_RECIPE: dict[str, Any] = {
    "scheduler": None,
    "loss": None,
    "augmentations": [],
    "reestimate_norms": False,
}
# What release 0.2 did, in the keys that came after it.
DATA_OF_VERSION_2: dict[str, Any] = {
    "reference": "none",
    "exclude": [],
    "keep_bad_leads": True,
    "epoch_seconds": 30,
    "species": "human",
}
_CPC = "hypnotorch.tasks.cpc.Cpc"
_PRETEXTS = {
    "relative_positioning": ("hypnotorch.RelativePositioningModule", "pairs"),
    "temporal_shuffling": ("hypnotorch.TemporalShufflingModule", "triples"),
    _CPC: ("hypnotorch.CpcModule", "stretches"),
}
_NEWER_KEYS = {
    1: ("data.join_nights", "data.common_channels", "model.preprocessing.scale_emg"),
    2: ("data.reference", "data.keep_bad_leads"),
}


def newer_keys(version: float) -> list[str]:
    """Return the keys in which a run of format `version` had no choice, and differs from today."""
    return [key for last, keys in _NEWER_KEYS.items() if version <= last for key in keys]


def upgrade_config(config: dict[str, Any], version: int = 1) -> dict[str, Any]:
    """Return the config of a run of format `version` as today's format has it."""
    config = _from_version_1(config) if version == 1 else copy.deepcopy(config)
    if version <= 2:
        config = _from_version_2(config)
    return with_newer_keys(config)


def with_newer_keys(config: dict[str, Any]) -> dict[str, Any]:
    """Fill in, in place, what the config.yaml or the config files of an earlier release lack."""
    config.setdefault("init", None)
    config.setdefault("callbacks", {})
    unused = {"covariates": [], "subgroups": [], "soft_labels": False, "teacher": None}
    for key, usual in {"stages": 5, **unused, **DATA_OF_VERSION_2}.items():
        config["data"].setdefault(key, copy.copy(usual))
    if isinstance(config["data"].get("split"), dict):
        config["data"]["split"].setdefault("file", None)
    model, ssl = config["model"], config["ssl"]
    if not isinstance(model.get("train"), dict):  # an evaluation, or a mistake
        return config
    model["train"].setdefault("_target_", None)
    model["train"].setdefault("freeze_encoder", False)
    if isinstance(model["preprocessing"], dict):
        model["preprocessing"].setdefault("scale_emg", False)
    # These tasks were chosen by their name, or by a class that had its sampling in it.
    target = ssl.setdefault("_target_", None)
    if target in (None, _CPC) and (found := _PRETEXTS.get(target or ssl["name"])):
        ssl["_target_"], ssl["sampling"] = found
    ssl.setdefault("sampling", "epochs")
    return config


def _from_version_2(config: dict[str, Any]) -> dict[str, Any]:
    data, net = config["data"], config["model"].get("net", {})
    data |= copy.deepcopy(DATA_OF_VERSION_2)
    if data["_target_"].endswith(".folder.Folder"):
        data |= {"sfreq": None, "unit": None}
    if net.get("_target_") == "hypnotorch.models.RobustSleepNet":
        net["window"] = None
    if "train" in config["model"]:  # The earliest runs of version 2 lack this key.
        config["model"]["train"].setdefault("sequence_step", None)
    return config


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    config: dict[str, Any] = {"init": None, "callbacks": {}} | copy.deepcopy(saved)
    data, model = config["data"], config["model"]
    data |= {"stages": 5, "in_bed": False, "common_channels": True}
    for module in ("folder", "simulated", "sleep_edf"):
        data["_target_"] = data["_target_"].replace(
            f"hypnotorch.data.{module}.", f"hypnotorch.data.sources.{module}."
        )
    if data["_target_"].endswith(".sources.folder.Folder"):
        data["join_nights"] = False
    if "train" not in model:  # an evaluation
        return config
    model["fine_tune"] = None
    model["preprocessing"] |= {"scale_emg": False, "flat_microvolts": None}
    # Such a run has one cohort, so this only lets it match today's recipe in `compare`.
    balance = 0.5 if model["train"]["sampling"] == "balanced_sequences" else 0
    model["train"] = _RECIPE | {"cohort_balance": balance, "sequence_step": None} | model["train"]
    if model["pretrain"]:
        model["pretrain"] = _RECIPE | model["pretrain"]
    config["ssl"] = _RECIPE | {"_target_": None} | config["ssl"]
    return config
