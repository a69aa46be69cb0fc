"""The config key that stands for each option in a message."""

from typing import Any

_GROUPS = {
    "data.hypnogram": ("stage_column", "stage_map"),
    "data.split": ("val", "test", "folds"),
    "ssl": (
        "dropout",
        "n_context",
        "n_predicted",
        "probe_c",
        "same_recording_negatives",
        "tau_neg_seconds",
        "tau_pos_seconds",
    ),
    "trainer": ("devices", "gradient_clip_val", "max_epochs", "num_nodes", "precision", "strategy"),
    "": ("class_weights", "init", "monitor", "network", "resume"),  # Each phase has its own.
}
_KEYS = {name: f"{group}.{name}".lstrip(".") for group, own in _GROUPS.items() for name in own}


def config_key(name: str, value: Any) -> str:
    """Spell an option as an override. Most of them are under `data`."""
    key = _KEYS.get(name, f"data.{name}")
    if value is ...:
        return key
    return f"'{key}={_typed(value)}'" if isinstance(value, list) else f"{key}={_typed(value)}"


def _typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_typed, value))}]"
    if isinstance(value, bool | None):
        return {True: "true", False: "false", None: "null"}[value]
    return f"{value:g}" if isinstance(value, float) else str(value)
