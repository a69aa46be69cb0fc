"""The sleep statistics of a hypnogram."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hypnotorch.evaluation.scores import confusion_matrix, finite_or_none
from hypnotorch.hypnogram import (
    FIVE,
    UNSCORED,
    USUAL_EPOCH_SECONDS,
    Stages,
    StageSet,
    W,
    count_stages,
    find_stretches,
)

Flat = dict[str, float | None]

# The statistics that are one number, with their titles and units.
TITLES = {
    "time_in_bed_minutes": ("Time in bed", "min"),
    "total_sleep_minutes": ("Total sleep", "min"),
    "sleep_period_minutes": ("Sleep period", "min"),
    "sleep_efficiency_percent": ("Sleep efficiency", "%"),
    "sleep_latency_minutes": ("Sleep latency", "min"),
    "persistent_sleep_latency_minutes": ("Latency to persistent sleep", "min"),
    "rem_latency_minutes": ("REM latency", "min"),
    "waso_minutes": ("Wake after sleep onset", "min"),
    "wake_after_last_sleep_minutes": ("Wake after the last sleep", "min"),
    "awakenings": ("Awakenings", ""),
    "stage_shifts_per_hour": ("Stage shifts", "an hour"),
}

_PERSISTENT_SECONDS = 600


def sleep_statistics(
    stages: Stages, epoch_seconds: float = USUAL_EPOCH_SECONDS, stage_set: StageSet = FIVE
) -> dict[str, Any]:
    """Return the usual summary of a night. What needs sleep, or a stage, is None without it."""
    step, counts = epoch_seconds / 60, count_stages(stages, stage_set)
    asleep, rem = np.flatnonzero(stages > W), np.flatnonzero(stages == stage_set.rem)
    slept = len(asleep) > 0
    period = stages[asleep[0] : asleep[-1] + 1] if slept else stages[:0]
    scored = period[period != UNSCORED]
    changes = np.flatnonzero(np.diff(scored)) + 1
    persistent = [
        first
        for first, stop in find_stretches(stages > W)
        if stages[first] > W and (stop - first) * epoch_seconds >= _PERSISTENT_SECONDS
    ]
    transitions = confusion_matrix(stages[:-1], stages[1:], len(stage_set)).tolist()

    def latency(epochs: Any) -> float | None:
        return int(epochs[0]) * step if len(epochs) else None

    def if_slept(value: float) -> float | None:
        return value if slept else None

    after_sleep = stages[asleep[-1] + 1 :] if slept else period
    hours_asleep = max(len(asleep), 1) * step / 60
    return {
        "time_in_bed_minutes": len(stages) * step,
        "total_sleep_minutes": len(asleep) * step,
        "sleep_period_minutes": len(period) * step,
        "sleep_efficiency_percent": 100 * len(asleep) / len(stages),
        "sleep_latency_minutes": latency(asleep),
        "persistent_sleep_latency_minutes": latency(persistent),
        "rem_latency_minutes": latency(rem - asleep[0]) if slept else None,
        "waso_minutes": if_slept(int((period == W).sum()) * step),
        "wake_after_last_sleep_minutes": if_slept(int((after_sleep == W).sum()) * step),
        "awakenings": if_slept(int((scored[changes] == W).sum())),
        "stage_shifts_per_hour": if_slept(len(changes) / hours_asleep),
        "stage_minutes": {name: count * step for name, count in counts.items()},
        "stage_percent_of_sleep": {
            name: if_slept(100 * counts[name] / max(len(asleep), 1)) for name in stage_set.names[1:]
        },
        "stage_latency_minutes": {
            name: latency(np.flatnonzero(stages == code))
            for code, name in enumerate(stage_set.names)
            if code != W
        },
        "transitions": {
            name: dict(zip(stage_set.names, row, strict=True))
            for name, row in zip(stage_set.names, transitions, strict=True)
        },
    }


def flat_statistics(statistics: dict[str, Any]) -> Flat:
    """Return each statistic that is a number, with those by stage under keys like N2_minutes."""
    flat = {key: statistics[key] for key in TITLES}
    for key, ending in (
        ("stage_minutes", "minutes"),
        ("stage_percent_of_sleep", "percent"),
        ("stage_latency_minutes", "latency_minutes"),
    ):
        for stage, value in statistics[key].items():
            flat[f"{'unscored' if stage == '?' else stage}_{ending}"] = value
    return flat


def statistic_title(key: str) -> str:
    """Return the title of a key of `flat_statistics`, with its unit."""
    stage, _, ending = key.partition("_")
    by_stage = {
        "minutes": (stage.replace("unscored", "No stage"), "min"),
        "percent": (stage, "% of sleep"),
        "latency_minutes": (f"Latency to {stage}", "min"),
    }
    title, unit = TITLES.get(key) or by_stage[ending]
    return f"{title} ({unit})" if unit else title


def shared_statistics(
    first: Stages, second: Stages, epoch_seconds: float, stage_set: StageSet
) -> tuple[Flat, Flat] | None:
    """Return the flat statistics of two scorings, on the epochs that both scored."""
    both = (first != UNSCORED) & (second != UNSCORED)
    if not both.any():
        return None
    span = slice(both.argmax(), len(both) - both[::-1].argmax())
    kept = (np.where(both, own, UNSCORED).astype(np.int8)[span] for own in (first, second))
    a, b = (flat_statistics(sleep_statistics(own, epoch_seconds, stage_set)) for own in kept)
    return a, b


def bland_altman(by_night: Mapping[str, tuple[Flat, Flat]]) -> dict[str, dict[str, Any]]:
    """Return for each statistic the mean of b − a over nights, and its 95% limits of agreement."""
    result: dict[str, dict[str, Any]] = {}
    for key in next(iter(by_night.values()), ({}, {}))[0]:
        if key in ("time_in_bed_minutes", "unscored_minutes"):  # They are the same for both.
            continue
        pairs = {name: [a[key], b[key]] for name, (a, b) in by_night.items()}
        pairs = {name: pair for name, pair in pairs.items() if None not in pair}
        values = np.array(list(pairs.values()), float).reshape(-1, 2)
        differences = values[:, 1] - values[:, 0]
        bias = differences.mean() if pairs else np.nan
        reach = 1.96 * differences.std(ddof=1) if len(pairs) > 1 else np.nan
        means = values.mean(axis=0) if pairs else (np.nan, np.nan)
        figures = {"mean_a": means[0], "mean_b": means[1], "bias": bias}
        figures |= {"lower": bias - reach, "upper": bias + reach}
        result[key] = {name: finite_or_none(value) for name, value in figures.items()}
        result[key] |= {"per_night": pairs}
    return result
