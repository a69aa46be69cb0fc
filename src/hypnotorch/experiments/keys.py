"""The config key that stands for each option in a message."""

import re
import shlex
from typing import Any

_GROUPS = {
    "data.hypnogram": ("stage_column", "stage_map"),
    "data.split": ("val", "test", "folds", "fold"),
    "model": ("net",),
    "model.net": ("electrodes", "name"),
    "model.preprocessing": ("clip_iqr", "l_freq", "normalize"),
    "ssl": (
        "dropout",
        "encoder",
        "n_context",
        "n_predicted",
        "probe_c",
        "same_recording_negatives",
        "tau_neg_seconds",
        "tau_pos_seconds",
    ),
    "trainer": ("devices", "gradient_clip_val", "max_epochs", "num_nodes", "precision", "strategy"),
    # The groups, the keys at the top, and those that each phase has.
    "": (
        "data",
        "experiment",
        "init",
        "logger",
        "network",
        "resume",
        "ssl",
        "trainer",
        "class_weights",
        "monitor",
    ),
}
_KEYS = {name: f"{group}.{name}".lstrip(".") for group, own in _GROUPS.items() for name in own} | {
    "hypnogram_epoch_seconds": "data.hypnogram.epoch_seconds",
    "hypnogram_offset": "data.hypnogram.offset",
    "own_epoch_seconds": "data.epoch_seconds",
    "learning_rate": "model.train.optimizer.lr",
    "network_sfreq": "model.preprocessing.sfreq",
    "split_file": "data.split.file",
    "out": "hydra.run.dir",
    "lights_off": "the manifest's lights_off",
    "lights_on": "the manifest's lights_on",
}

# Where each phase's recipe stands.
PHASE_KEYS = {
    "train": "model.train",
    "pretrain": "model.pretrain",
    "pretext": "ssl",
    "probe": "ssl",
}


def config_key(name: str, value: Any) -> str:
    """Spell an option as an override, as it is typed in a shell. Most are under `data`."""
    key = _KEYS.get(name, f"data.{name}")
    if value is ...:
        return key if "." in key or " " in key else f"{key}="
    return f"{key} {value}" if " " in key else shlex.quote(f"{key}={_typed(value)}")


def _typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_typed, value))}]"
    if isinstance(value, bool | None):
        return {True: "true", False: "false", None: "null"}[value]
    text = str(value)
    return (
        text if re.fullmatch(r"[\w./-]+", text, re.ASCII) else '"' + text.replace('"', r"\"") + '"'
    )
