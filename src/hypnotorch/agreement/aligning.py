"""Putting the scorings of each night on one grid, and naming whatever does not fit."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from hypnotorch.agreement.scorers import Scorer, Scoring
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.evaluation.agreement import MultiScorerNight, poor_kappa
from hypnotorch.evaluation.scores import confusion_matrix
from hypnotorch.hypnogram import DAY_SECONDS, STAGES, UNSCORED, Hypnogram, Stages
from hypnotorch.io.hypnograms.grid import SLACK


def align_nights(
    scorers: Mapping[str, Scorer], candidates: Mapping[str, Scorer]
) -> tuple[list[MultiScorerNight], list[str]]:
    """Return the nights that at least two have scored, and a warning for each thing amiss."""
    everyone = {**scorers, **candidates}
    names = {key: s.night for own in reversed(everyone.values()) for key, s in own.items()}
    lengths = {s.hypnogram.epoch_seconds: s.path for own in everyone.values() for s in own.values()}
    if len(lengths) > 1:
        found = listing(f"{path} has epochs of {length:g} s" for length, path in lengths.items())
        raise HypnotorchError(f"{found}. Compare scorings in epochs of one length.")
    warnings = [
        f"{name} lacks {counted(len(lacking), 'night')}: {listing(lacking, most=50)}."
        for name, own in everyone.items()
        if (lacking := [names[key] for key in sorted(names) if key not in own])
    ]
    nights = []
    for key in sorted(names):
        scorings = {name: own[key] for name, own in everyone.items() if key in own}
        stages, first, problems = _on_one_grid(scorings)
        problems += _poor_pairs(stages)
        # Single files are named after their scorers, so their night has no name to give.
        warnings += [f"{names[key]}: {problem}" if key else problem for problem in problems]
        if len(stages) > 1 and stages.keys() & scorers.keys():
            nights.append(
                MultiScorerNight(
                    name=names[key],
                    scorers={name: own for name, own in stages.items() if name in scorers},
                    candidates={name: own for name, own in stages.items() if name in candidates},
                    origin=first.origin,
                    start=first.start,
                    epoch_seconds=first.epoch_seconds,
                )
            )
    if not nights:
        raise HypnotorchError(
            " ".join([*warnings[:4], "No night can be compared. Name each night's files alike."])
        )
    return nights, warnings


def _on_one_grid(scorings: Mapping[str, Scoring]) -> tuple[dict[str, Stages], Hypnogram, list[str]]:
    """Return each scorer's stages over the epochs that any has, their grid, and any warnings."""
    # Clock times can only be compared through a scoring that has one.
    with_clock = [name for name, scoring in scorings.items() if scoring.hypnogram.start]
    leader = with_clock[0] if len(with_clock) > 1 else next(iter(scorings))
    first, shifts, warnings = scorings[leader].hypnogram, {}, []
    for name, (_, _, own) in scorings.items():
        seconds = _seconds_after(first, own)
        shift, problem = round(seconds / first.epoch_seconds), None
        apart = f"{abs(seconds):,g} s {'after' if seconds > 0 else 'before'} {leader}'s"
        sizes = f"{len(own.stages):,} epochs, and {leader}'s {len(first.stages):,}"
        if abs(seconds - shift * first.epoch_seconds) > SLACK:
            problem = f"begins {apart}, which is no whole number of epochs"
        elif not -len(own.stages) < shift < len(first.stages):
            problem = f"begins {apart}, and they do not overlap"
        elif not (own.timed and first.timed) and abs(own.seconds - first.seconds) > max(
            0.05 * first.seconds, 90
        ):
            problem = f"has {sizes}, and there are no times to align them by"
        if problem:
            warnings.append(f"{name}'s scoring {problem}. It is left out.")
            continue
        shifts[name] = shift
        if (own.start is None) != (first.start is None):
            warnings.append(
                f"Of {leader} and {name}, only one gives a clock time, so their files are "
                "taken to count from the same moment."
            )
        if shift or len(own.stages) != len(first.stages):
            how = "by their times" if own.timed and first.timed else "from their first epochs"
            differs = f"begins {apart}. It has {sizes}" if shift else f"has {sizes}"
            warnings.append(
                f"{name}'s scoring {differs}. They are aligned {how}, and compared on "
                "the epochs that both have."
            )
    begin = min(shifts.values())
    count = (
        max(shift + len(scorings[name].hypnogram.stages) for name, shift in shifts.items()) - begin
    )
    stages = {}
    for name, shift in shifts.items():
        given = scorings[name].hypnogram.stages
        padding = shift - begin, count - len(given) - (shift - begin)
        stages[name] = np.pad(given, padding, constant_values=UNSCORED)
    origin = first.origin + begin * first.epoch_seconds
    return stages, Hypnogram(stages[leader], origin, first.start, first.epoch_seconds), warnings


def _poor_pairs(stages: Mapping[str, Stages]) -> list[str]:
    poor = [
        f"{a} with {b} (κ {kappa:.2f})"
        for a, b in combinations(stages, 2)
        if (kappa := poor_kappa(confusion_matrix(stages[a], stages[b], len(STAGES)))) is not None
    ]
    if not poor:
        return []
    return [
        f"Some scorings agree very poorly: {listing(poor)}. Check that they are of the same "
        "night, and not shifted in time."
    ]


def _seconds_after(first: Hypnogram, other: Hypnogram) -> float:
    """Without two start times, both count from the start of the same recording."""
    seconds = other.origin - first.origin
    if first.start is None or other.start is None:
        return seconds
    apart = other.start.seconds - first.start.seconds
    if first.start.date and other.start.date:
        return seconds + apart + (other.start.date - first.start.date).days * DAY_SECONDS
    return seconds + (apart + DAY_SECONDS / 2) % DAY_SECONDS - DAY_SECONDS / 2
