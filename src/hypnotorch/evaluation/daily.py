"""The statistics of a recording that lasts a day or more: by the hour, by bout and by light."""

import re
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import DAY_SECONDS, UNSCORED, Hypnogram, Stages, StageSet
from hypnotorch.io.hypnograms.clock import time_of_day
from hypnotorch.naming import option

_NEARLY_A_DAY = 23.5 * 3600  # A day's recording often stops a little short.


class LightPhase(NamedTuple):
    """When the lights come on and go off each day, in seconds since midnight."""

    on: float
    off: float

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read two clock times like 07:00-19:00."""
        parts = [time_of_day(part.strip()) for part in re.split(r"[-–]", text)]
        times = [time % DAY_SECONDS for time in parts if time is not None and time <= DAY_SECONDS]
        if len(parts) != 2 or len(set(times)) != 2:
            raise HypnotorchError(
                f"{option('light_phase')} is '{text}'. "
                "Give the clock times at which the lights come on and go off, like 07:00-19:00."
            )
        return cls(*times)

    def is_light(self, clock: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Return which of some times, in seconds since any midnight, have the lights on."""
        return (clock - self.on) % DAY_SECONDS < (self.off - self.on) % DAY_SECONDS


def daily_statistics(
    hypnogram: Hypnogram, stage_set: StageSet, light: LightPhase | None
) -> dict[str, Any]:
    """Return `by_hour`, `bouts` and any `light_phase`, or nothing for one night without `light`."""
    if hypnogram.seconds < _NEARLY_A_DAY and light is None:
        return {}
    stages, length = hypnogram.stages, hypnogram.epoch_seconds
    zero = hypnogram.start.seconds if hypnogram.start else 0.0
    clock = zero + hypnogram.origin + length * (np.arange(len(stages), dtype=float) + 0.5)
    hours = (clock // 3600).astype(int)
    firsts = np.flatnonzero(np.diff(stages, prepend=UNSCORED - 1))
    seconds = np.diff(firsts, append=len(stages)) * length

    def bouts(counted: NDArray[np.bool_]) -> dict[str, Any]:
        """A bout counts, whole, where it begins."""
        found = {}
        for code, name in enumerate(stage_set.names):
            own = seconds[(stages[firsts] == code) & counted[firsts]]
            found[name] = {
                "count": len(own),
                "mean_seconds": float(own.mean()) if len(own) else None,
            }
        return found

    result: dict[str, Any] = {
        "by_hour": [
            {
                "onset": round(hour * 3600 - zero, 3),
                "clock": f"{hour % 24:02}:00" if hypnogram.start else None,
                **_shares(stages[hours == hour], length, stage_set),
            }
            for hour in np.unique(hours).tolist()
        ],
        "bouts": bouts(np.ones(len(stages), bool)),
    }
    if light:
        lit = light.is_light(clock)
        result["light_phase"] = {
            name: _shares(stages[own], length, stage_set) | {"bouts": bouts(own)}
            for name, own in (("light", lit), ("dark", ~lit))
        }
    return result


def _shares(stages: Stages, epoch_seconds: float, stage_set: StageSet) -> dict[str, Any]:
    counts = np.bincount(stages[stages != UNSCORED], minlength=len(stage_set)).tolist()
    total = sum(counts)
    return {
        "staged_minutes": total * epoch_seconds / 60,
        "percent": {
            name: 100 * count / total if total else None
            for name, count in zip(stage_set.names, counts, strict=True)
        },
    }
