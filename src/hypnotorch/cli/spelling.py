"""The flag that stands for each option in a message."""

import shlex
from typing import Any

from hypnotorch.experiments.keys import config_key

_SAME_NAME = """channels device exclude hypnogram hypnogram_offset in_bed keep_bad_leads light_phase
lights_off lights_on min_confidence review review_channels scorer_columns subject_column
network out recording reference resolution sfreq stage_column stage_map stages
unit wake_margin_minutes"""
_FLAGS = {name: f"--{name.replace('_', '-')}" for name in _SAME_NAME.split()} | {
    "candidates": "--candidate",
    "hypnogram_epoch_seconds": "--epoch-seconds",
}


def flag(name: str, value: Any) -> str:
    """Spell an option as a flag, as it is typed in a shell. The others are keys of `train`."""
    if name == "own_epoch_seconds":
        return f"`inspect --keep-epochs`, or a model trained with {config_key(name, value)}"
    if name not in _FLAGS:
        return config_key(name, value)
    if value is ... or value is True:
        return _FLAGS[name]
    text = shlex.quote(str(value))
    if name == "stage_map" and text == value:  # It is there to be completed.
        text = f"'{text}'"
    return f"{_FLAGS[name]}{'=' if str(value).startswith('-') else ' '}{text}"
