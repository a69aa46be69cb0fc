"""Stages, the 30-second grid and sleep statistics."""

import datetime
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

STAGES = ("W", "N1", "N2", "N3", "R")
W, N1, N2, N3, R = range(5)
UNSCORED = -1
EPOCH_SECONDS = 30
DAY_SECONDS = 86_400

Stages = NDArray[np.int8]


class Start(NamedTuple):
    """When a file begins. Anonymised files often keep the time of day and lose the date."""

    seconds: float  # since midnight
    date: datetime.date | None = None


@dataclass(frozen=True)
class Hypnogram:
    """Stages on the grid: epoch `i` begins `origin + 30 * i` seconds after the file's start."""

    stages: Stages
    origin: float = 0.0
    start: Start | None = None
    timed: bool = True  # False for a bare list, which says nothing of when it applies
    may_be_elapsed: bool = False  # `start` could be a time into the recording, like 00:10:00
    n_unlisted: int = 0  # epochs that the file skips, as opposed to marking them unscored
    notes: tuple[str, ...] = ()  # what was assumed in reading it


def stage_name(stage: int) -> str:
    return "?" if stage == UNSCORED else STAGES[stage]


def count_stages(stages: Stages) -> dict[str, int]:
    return {stage_name(stage): int((stages == stage).sum()) for stage in (*range(5), UNSCORED)}


def runs(values: NDArray[Any]) -> list[tuple[int, int]]:
    """Return the start and stop of each stretch of equal values."""
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return list(pairwise(edges)) if len(values) else []


def sleep_period(stages: Stages, margin: int) -> slice:
    """Return the epochs from `margin` scored epochs before sleep to as many after it.

    Unscored epochs do not use up the margin, which is how the published Sleep-EDF
    epoch counts come about. A night without sleep is kept whole.
    """
    scored = np.flatnonzero(stages != UNSCORED)
    asleep = np.flatnonzero(stages[scored] != W)
    if not len(asleep):
        return slice(0, len(stages))
    first = scored[max(asleep[0] - margin, 0)]
    last = scored[min(asleep[-1] + margin, len(scored) - 1)]
    return slice(int(first), int(last) + 1)


def sleep_statistics(stages: Stages, epoch_seconds: float = EPOCH_SECONDS) -> dict[str, Any]:
    """Return the usual summary of a night. What needs sleep, or REM, is None without it."""
    step = epoch_seconds / 60
    asleep, rem = np.flatnonzero(stages > W), np.flatnonzero(stages == R)
    slept = len(asleep) > 0
    period = stages[asleep[0] : asleep[-1] + 1] if slept else stages[:0]
    counts = count_stages(stages)
    return {
        "time_in_bed_minutes": len(stages) * step,
        "total_sleep_minutes": len(asleep) * step,
        "sleep_period_minutes": len(period) * step,
        "sleep_efficiency_percent": 100 * len(asleep) / len(stages),
        "sleep_latency_minutes": int(asleep[0]) * step if slept else None,
        "rem_latency_minutes": int(rem[0] - asleep[0]) * step if len(rem) else None,
        "waso_minutes": int((period == W).sum()) * step if slept else None,
        "stage_minutes": {name: count * step for name, count in counts.items()},
        "stage_percent_of_sleep": {
            name: 100 * counts[name] / len(asleep) if slept else None for name in STAGES[1:]
        },
    }
