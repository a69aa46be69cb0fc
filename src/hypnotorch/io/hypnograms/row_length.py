"""Asking how long a row is, where a file only counts its rows and may not count epochs."""

import re

import numpy as np

from hypnotorch.hypnogram import find_stretches
from hypnotorch.io.hypnograms.found import FileHypnogram
from hypnotorch.io.hypnograms.stage_names import EpochLengthError, HypnogramOptions
from hypnotorch.naming import option
from hypnotorch.recording import Recording

USUAL_LENGTHS = (1, 2, 2.5, 4, 5, 10, 15, 20, 30, 60)  # in seconds

_COUNTS_OTHER_THINGS = re.compile(r"\b(?:vol(?:ume)?|scan|tr|frame)s?\b", re.IGNORECASE)
_BY_CHANCE = 1e-7
_LONG_ROWS, _MANY_RUNS = 12, 10  # No scorer has so many runs without a brief one.


def check_row_length(
    hypnogram: FileHypnogram, name: str, options: HypnogramOptions, recording: Recording | None
) -> None:
    """Refuse to guess if the recording, the counter's title or the runs speak against epochs."""
    assumed = hypnogram.row_seconds
    if assumed is None or options.epoch_seconds:
        return
    span = recording.span if recording else 0
    if span and abs(hypnogram.seconds - span) < 0.05 * span:
        return
    rows = [
        round((stop - first) * hypnogram.epoch_seconds / assumed)
        for first, stop in find_stretches(hypnogram.stages)[1:-1]
    ]
    common = int(np.gcd.reduce(rows)) if rows else 1
    fitting = [
        n for n in USUAL_LENGTHS if abs(n / assumed * hypnogram.seconds - span) < 0.02 * span
    ]
    guess = fitting[0] if fitting else assumed / max(common, 1)
    if _COUNTS_OTHER_THINGS.search(hypnogram.counter):
        cause = f"its rows are counted under '{hypnogram.counter}'"
    elif common > 1 and float(common) ** -len(rows) < _BY_CHANCE:
        cause = f"every run of a stage is a multiple of {common} rows"
    elif len(rows) >= _MANY_RUNS and min(rows) >= _LONG_ROWS:
        cause = f"no run of a stage is shorter than {min(rows)} rows"
    elif recording and fitting and options.offset is None:
        cause = f"rows of {guess:g} s would make it as long as {recording.name}"
    else:
        return
    example = option("hypnogram_epoch_seconds", guess if guess in USUAL_LENGTHS else "SECONDS")
    raise EpochLengthError(
        f"{name} does not say how long a row is, and it may not be {assumed:g} s: {cause}. "
        f"Give the seconds in a row, as in {example}."
    )
