"""Finding where a lead holds no EEG: noise, mains hum, or a saturated amplifier.

The shape of the EEG's spectrum keeps changing, carries over from one epoch to the next, and
changes in step on all leads of a head. A lead is *suspect* where it does not do the first two. It
is *bad* only where it also fails to follow a lead that is not suspect, so the last one is kept.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hypnotorch.channels.matching import BadStretch
from hypnotorch.channels.measures import STEP_SECONDS, LeadMeasures
from hypnotorch.hypnogram import find_stretches

Mask = NDArray[np.bool_]
Values = NDArray[np.float64]

BRIEF, LONG = 60, 240  # the windows over which a lead is judged, in steps of 30 s

_FEWEST_STEPS = 30
# The deviation of log band powers is 0.10 in steady noise, by the length of a step alone.
_STEADY = 0.13
_ALIKE = 0.35  # in log power, in every band
_PERSISTS = 0.15  # the correlation of the shape with the next step's, over a long window
_FOLLOWS = 0.3  # its correlation with another lead's
_SATURATED_SHARE, _SATURATED_STEPS = 0.5, 10
_HUM = 30  # times the power below 30 Hz


def find_bad_stretches(
    leads: Sequence[LeadMeasures], kinds: Sequence[str]
) -> list[tuple[BadStretch, ...]]:
    """Return the stretches in which each EEG or EOG lead is bad, beside an EEG that is not."""
    # An eye lead can be quiet for a whole sleep cycle.
    suspect = [
        is_suspect(lead, LONG if kind == "eog" else BRIEF)
        for lead, kind in zip(leads, kinds, strict=True)
    ]
    sound = {i: leads[i].live & ~suspect[i] for i, kind in enumerate(kinds) if kind != "eog"}
    found = []
    for index, lead in enumerate(leads):
        others = [other for other in sound if other != index]
        bad = suspect[index] & np.any([sound[other] for other in others], axis=0)
        for other in others:
            bad &= is_saturated(lead) | ~follows(lead, leads[other], bad & sound[other])
        # A short doubt about the other leads does not make this one sound again.
        for first, stop in find_stretches(suspect[index] | ~lead.live):
            if bad[first:stop].sum() > 0.8 * suspect[index][first:stop].sum():
                bad[first:stop] = suspect[index][first:stop]
        found.append(bad)
    eeg = list(sound)
    kept = np.any([leads[index].live & ~found[index] for index in eeg], axis=0)
    return [
        as_stretches(bad & kept if index in eeg else bad, lead)
        for index, (bad, lead) in enumerate(zip(found, leads, strict=True))
    ]


def is_suspect(lead: LeadMeasures, window: int, *, hum: bool = True, alone: bool = False) -> Mask:
    """Return where a lead, taken by itself, looks like no EEG for `window` steps or more.

    Args:
        hum: Count mains hum, which does no harm to a model that filters it out.
        alone: No other lead will confirm the doubt, so excuse a steady stretch of any length.
    """
    live = lead.live
    shapes = _shapes(lead)[live]
    suspect = np.zeros(len(live), bool)
    if len(shapes) >= _FEWEST_STEPS:
        length = min(window, len(shapes))
        steady = _covered(_variation(shapes, length)[0] < _STEADY, length)
        suspect[live] = _without_steady_sleep(steady, np.log(lead.bands[live] + 1e-30), alone)
        humming = hum & (lead.mains > _HUM * lead.bands.sum(axis=1))[live]
        aimless = _variation(shapes, length)[1] < _PERSISTS
        suspect[live] |= humming & _covered(aimless, length)
    if len(shapes) >= LONG:  # A loose lead pops, so its spectrum varies but does not carry over.
        suspect[live] |= _covered(_variation(shapes, LONG)[1] < _PERSISTS, LONG)
    return suspect | is_saturated(lead)


def is_saturated(lead: LeadMeasures) -> Mask:
    """Return where a lead is mostly at its limits, for longer than any movement."""
    saturated = np.zeros(len(lead.span), bool)
    for first, stop in find_stretches(railed := (lead.clipped > _SATURATED_SHARE) | ~lead.live):
        saturated[first:stop] = railed[first] and stop - first >= _SATURATED_STEPS
    return saturated & lead.live


def follows(lead: LeadMeasures, other: LeadMeasures, where: Mask) -> Mask:
    """Return those stretches of `where` over which two leads' spectra change in step."""
    n_bands = min(lead.bands.shape[1], other.bands.shape[1])
    own, theirs = _shapes(lead, n_bands), _shapes(other, n_bands)
    result = np.zeros(len(where), bool)
    for first, stop in find_stretches(where):
        if where[first] and stop - first > 2:
            a, b = (x[first:stop] - x[first:stop].mean(axis=0) for x in (own, theirs))
            result[first:stop] = (a * b).sum() > _FOLLOWS * np.sqrt((a**2).sum() * (b**2).sum())
    return result


def as_stretches(bad: Mask, lead: LeadMeasures) -> tuple[BadStretch, ...]:
    """Return the runs of `bad` steps with their causes, joined across flat or missing ones."""
    stretches = []
    for first, stop in find_stretches(bad | ~lead.live):
        steps = first + np.flatnonzero(bad[first:stop])
        if len(steps) < _SATURATED_STEPS:
            continue
        cause = "noise"
        if np.median(lead.clipped[steps]) > _SATURATED_SHARE:
            cause = "saturated"
        elif np.median(lead.mains[steps] / lead.bands[steps].sum(axis=1)) > _HUM:
            cause = "mains hum"
        stretches.append(BadStretch(first * STEP_SECONDS, stop * STEP_SECONDS, cause))
    return tuple(stretches)


def _without_steady_sleep(steady: Mask, log_powers: NDArray[np.floating], any_length: bool) -> Mask:
    """Deep sleep can be as steady as noise, but the same spectrum recurs in the rest of a night."""
    result = steady.copy()
    for first, stop in find_stretches(steady):
        if steady[first] and (any_length or stop - first < LONG):
            distances = np.abs(log_powers[~steady] - log_powers[first:stop].mean(axis=0))
            result[first:stop] = (distances.max(axis=1) < _ALIKE).sum() < 3
    return result


def _shapes(lead: LeadMeasures, n_bands: int | None = None) -> Values:
    """Return each step's log band powers less their mean, which no gain changes."""
    logs = np.log(lead.bands[:, :n_bands].astype(float) + 1e-30)
    return logs - logs.mean(axis=1, keepdims=True)


def _variation(shapes: Values, length: int) -> tuple[Values, Values]:
    """Return for each window the shapes' deviation, and their correlation with the next step."""

    def means(values: Values, count: int) -> Values:
        sums = np.cumsum(np.vstack([np.zeros_like(values[:1]), values]), axis=0)
        return (sums[count:] - sums[:-count]) / count

    variance = (means(shapes**2, length) - means(shapes, length) ** 2).mean(axis=1).clip(1e-12)
    change = means(np.diff(shapes, axis=0) ** 2, length - 1).mean(axis=1)
    return np.sqrt(variance), 1 - change / (2 * variance)


def _covered(windows: Mask, length: int) -> Mask:
    """Return the steps that lie in any of the marked windows."""
    return np.asarray(sliding_window_view(np.pad(windows, length - 1), length).any(axis=1))
