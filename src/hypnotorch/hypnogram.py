"""Stage sets, and stages on a grid of epochs."""

import datetime
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

STAGES = ("W", "N1", "N2", "N3", "R")
W, N1, N2, N3, R = range(5)
UNSCORED = -1
USUAL_EPOCH_SECONDS = 30
DAY_SECONDS = 86_400
# The rhythms that stages are told by, in Hz.
BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 12), "sigma": (12, 16), "beta": (16, 30)}

Shares = NDArray[np.float32]  # the probability of each stage, as (epochs, stages)
Stages = NDArray[np.int8]


@dataclass(frozen=True)
class StageSet:
    """A set of two to five stages. Codes index `names`, so wake is always 0."""

    names: tuple[str, ...]
    of_five: tuple[int, ...]  # the code that each of W, N1, N2, N3 and R falls in

    def __len__(self) -> int:
        return len(self.names)

    @property
    def rem(self) -> int | None:
        """The code of REM sleep, if the set has it."""
        return self.names.index("R") if "R" in self.names else None

    def name(self, code: int) -> str:
        """Return the name of a code, and ? for unscored."""
        return "?" if code == UNSCORED else self.names[code]

    def codes_for(self, finer: "StageSet") -> list[int]:
        """Return the code that each stage of a finer set falls in. The sets are nested."""
        return [self.of_five[finer.of_five.index(code)] for code in range(len(finer))]

    def merge(self, stages: Stages, finer: "StageSet") -> Stages:
        """Return the stages of a finer set as codes of this one."""
        return np.array([*self.codes_for(finer), UNSCORED], np.int8)[stages]


FIVE = StageSet(STAGES, (0, 1, 2, 3, 4))
STAGE_SETS = {
    5: FIVE,
    4: StageSet(("W", "Light", "Deep", "R"), (0, 1, 1, 2, 3)),
    3: StageSet(("W", "NREM", "R"), (0, 1, 1, 1, 2)),
    2: StageSet(("W", "Sleep"), (0, 1, 1, 1, 1)),
}


class StartTime(NamedTuple):
    """When a file begins. Anonymised files often keep the time of day and lose the date."""

    seconds: float  # since midnight
    date: datetime.date | None = None
    in_utc: bool = False  # It is from Unix times, which do not tell what the local clock read.


def unix_start(value: float) -> tuple[StartTime, float] | None:
    """Return the moment that a Unix time stands for, and its units in a second, if it is one."""
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6e8 < value / per_second < 5e9:  # from 1989 to 2128
            days, seconds = divmod(value / per_second, DAY_SECONDS)
            date = datetime.date(1970, 1, 1) + datetime.timedelta(days)
            return StartTime(round(seconds, 6), date, in_utc=True), per_second
    return None


@dataclass(frozen=True)
class Hypnogram:
    """Stages on a grid, whose first epoch begins `origin` seconds after the file's start."""

    stages: Stages
    origin: float = 0.0
    start: StartTime | None = None
    epoch_seconds: float = USUAL_EPOCH_SECONDS

    @property
    def seconds(self) -> float:
        """The length of all its epochs."""
        return len(self.stages) * self.epoch_seconds


def stage_name(stage: int) -> str:
    """Return the name of one of the five stages."""
    return FIVE.name(stage)


def count_stages(stages: Stages, stage_set: StageSet = FIVE) -> dict[str, int]:
    """Return the number of epochs of each stage, and of unscored ones under ?."""
    codes = (*range(len(stage_set)), UNSCORED)
    return {stage_set.name(code): int((stages == code).sum()) for code in codes}


def find_stretches(values: NDArray[Any]) -> list[tuple[int, int]]:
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


def epochs_between(
    begin: float | None, end: float | None, origin: float, count: int, step: float
) -> slice:
    """Return those of `count` epochs from `origin` on whose middles lie between two times."""
    middles = origin + step * (np.arange(count) + 0.5)
    first = 0 if begin is None else int(np.searchsorted(middles, begin))
    stop = count if end is None else int(np.searchsorted(middles, end))
    return slice(first, max(first, stop))
