"""From stage labels, with or without times, to the grid. Every hypnogram reader ends here."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import EPOCH_SECONDS, UNSCORED, Hypnogram, Start, stage_name
from hypnotorch.io import limits
from hypnotorch.io.hypnograms.stage_names import (
    HypnogramOptions,
    NoStagesError,
    integer_code,
    looks_like_stage,
    translate,
)
from hypnotorch.io.recordings.recording import Event
from hypnotorch.io.tables import plain

Seconds = NDArray[np.float64]

_UNLISTED = -2
_SLACK = 0.51  # seconds by which rounded times may miss the grid
_KNOWN_EVENTS = ("light", "record", "start", "end", "arous", "pnea", "pnoe", "bad", "calib", "posi")


def from_list(labels: Sequence[str], name: str, options: HypnogramOptions) -> Hypnogram:
    """Read one stage an epoch. With no times to go by, every label must be a stage."""
    stages, notes = translate(labels, name, options, codes=True)
    if not stages:
        raise _no_stages(name, options)
    for position, label in enumerate(labels, start=1):
        if label and label not in stages:
            raise _unknown_stage(name, label, f"in epoch {position}", options)
    length = options.epoch_seconds or EPOCH_SECONDS
    onsets = np.arange(len(labels), dtype=float) * length
    values = np.array([stages.get(label, UNSCORED) for label in labels])
    grid = _to_grid(onsets, np.full(len(labels), length), values, name, regrid=True)
    return replace(grid, timed=False, notes=(*notes, *grid.notes))


def from_events(
    events: Sequence[Event],
    name: str,
    options: HypnogramOptions,
    start: Start | None = None,
    *,
    codes: bool = False,
) -> Hypnogram:
    """Read the stages among `events`, by their onsets."""
    events = sorted(set(events), key=lambda event: (event.onset, event.text))
    stages, notes = translate((event.text for event in events), name, options, codes=codes)
    scored = [event for event in events if stages.get(event.text, UNSCORED) != UNSCORED]
    if not scored and not any(
        looks_like_stage(e.text) or e.text == "Sleep stage ?" for e in events
    ):
        raise _no_stages(name, options)
    # "Artefact" or "Movement" is a stage where it takes an epoch's place, and else an event.
    phase = scored[0].onset if scored else 0.0
    staged = [
        event
        for event in events
        if stages.get(event.text, UNSCORED) != UNSCORED
        or (event.text in stages and _takes_epochs(event, phase, options))
    ]
    others = [event for event in events if event.text and event.text not in stages]
    for event in others:
        if looks_like_stage(event.text):
            raise _unknown_stage(name, event.text, f"at {event.onset:,g} s", options)
    if not staged:
        raise _no_stages(name, options)
    onsets = np.array([event.onset for event in staged])
    limits.check_duration(name, np.abs(onsets).max())
    # A blank or an unknown label ends the stage before it, where no duration says otherwise.
    suspects = [event for event in others if _could_be_stage(event, phase, options)]
    breaks = [event.onset for event in events if not event.text] + [e.onset for e in suspects]
    durations = _durations(staged, breaks, name)
    _check_epoch_length(staged, durations, name, options)
    values = np.array([stages[event.text] for event in staged])
    grid = _to_grid(onsets, durations, values, name, regrid=options.epoch_seconds is not None)
    if not len(grid.stages):
        raise HypnotorchError(
            f"{name} covers less than one epoch. Check that its times are in seconds."
        )
    if (
        not _repeats(staged)
        and not staged[-1].duration
        and len(staged) > 1
        and np.median(durations) > EPOCH_SECONDS
    ):
        notes.append("The file does not say when its last stage ends, so that gets one epoch.")
    _check_holes(grid, suspects, name, options)
    return replace(grid, start=start, notes=(*notes, *grid.notes))


def _no_stages(name: str, options: HypnogramOptions) -> NoStagesError:
    return NoStagesError(
        f"{name} holds no sleep stages that are recognised. If it has names of its own for "
        f"them, map those with {options.map_example('NAME=W,OTHER=N1')}."
    )


def _unknown_stage(name: str, text: str, where: str, options: HypnogramOptions) -> HypnotorchError:
    return HypnotorchError(
        f"{name} has the unknown stage '{text[:40]}' {where}. Say what it means with "
        f"{options.map_example(f'{text[:40]}=N2')}, or =? to leave it unscored."
    )


def _whole(seconds: Seconds | float, length: float = EPOCH_SECONDS) -> NDArray[np.bool_]:
    return np.abs((np.asarray(seconds) + length / 2) % length - length / 2) < _SLACK


def _takes_epochs(event: Event, phase: float, options: HypnogramOptions) -> bool:
    length = options.epoch_seconds or EPOCH_SECONDS
    on_grid = _whole(event.onset - phase, length)
    return bool(on_grid and (not event.duration or event.duration > length - _SLACK))


def _could_be_stage(event: Event, phase: float, options: HypnogramOptions) -> bool:
    known = any(word in plain(event.text) for word in _KNOWN_EVENTS)
    marker = not event.duration and integer_code(event.text) is not None
    fits = _takes_epochs(event, phase, options) and _whole(event.duration or 0)
    return bool(fits and not known and not marker)


def _repeats(staged: Sequence[Event]) -> bool:
    """Whether there is a row for each epoch, rather than one for each change of stage."""
    same = sum(a.text == b.text and b.onset - a.onset < 121 for a, b in pairwise(staged))
    return same > 0.1 * len(staged)


def _durations(staged: Sequence[Event], breaks: Sequence[float], name: str) -> Seconds:
    """Return the stated durations, and infer those that are missing or mere marker widths."""
    stated = np.array([event.duration or 0.0 for event in staged])
    if (stated < 0).any():
        onset = staged[int(stated.argmin())].onset
        raise HypnotorchError(f"{name} has a negative duration at {onset:,g} s. Correct it.")
    onsets = np.array([event.onset for event in staged])
    edges = np.unique(np.concatenate([onsets, breaks]))
    steps = np.diff(edges)
    step = (
        float(np.quantile(steps, 0.25, method="lower"))
        if len(steps) and _repeats(staged)
        else EPOCH_SECONDS
    )
    until_next = np.append(steps, step)[np.searchsorted(edges, onsets)]
    inferred = np.minimum(until_next, step) if _repeats(staged) else until_next
    return np.where(stated > _SLACK, stated, inferred)


def _check_epoch_length(
    staged: Sequence[Event], durations: Seconds, name: str, options: HypnogramOptions
) -> None:
    if options.epoch_seconds is not None:
        return
    body = durations[:-1] if len(durations) > 1 else durations  # The last may be cut short.
    typical = float(np.median(body))
    even = _repeats(staged) and np.mean(np.abs(body - typical) < _SLACK) > 0.9
    if (
        (even and abs(typical - EPOCH_SECONDS) > _SLACK)
        or np.mean(_whole(body)) < 0.8
        or typical < 1
    ):
        length = round(typical, 2) if even else int(np.gcd.reduce(np.rint(body).astype(int))) or 1
        raise HypnotorchError(
            f"{name} is scored in epochs of {length:g} s, not 30 s. If that is right, "
            f"{options.flag('epoch_seconds', f'{length:g}')} gives each 30-second epoch the stage "
            "that fills most of it. If not, check that its times are in seconds."
        )


def _to_grid(
    onsets: Seconds, durations: Seconds, values: NDArray[np.int_], name: str, *, regrid: bool
) -> Hypnogram:
    ends = onsets + durations
    limits.check_duration(name, float(ends.max() - min(onsets[0], 0)))
    limits.check_duration(name, float(durations.sum()) / 4)  # bounds the work on overlaps
    # The grid follows the bulk of the scoring, wherever in the first epoch that begins.
    phases, index = np.unique(np.round(onsets, 3) % EPOCH_SECONDS, return_inverse=True)
    phase = phases[index[0] if regrid else np.bincount(index, durations).argmax()]
    origin = float(phase + EPOCH_SECONDS * min((onsets[0] + _SLACK - phase) // EPOCH_SECONDS, 0))
    n_epochs = int(np.ceil((ends.max() - origin) / EPOCH_SECONDS))
    filled = np.zeros((n_epochs, 6))  # seconds of each stage, with unscored last
    spans = np.stack([onsets - origin, ends - origin], axis=1).clip(0) / EPOCH_SECONDS
    for (begin, end), value in zip(spans.tolist(), values.tolist(), strict=True):
        first, stop = int(begin), min(math.ceil(end), n_epochs)
        if first < stop:  # Fill whole epochs, then take off what it lacks at each end.
            filled[first:stop, value] += EPOCH_SECONDS
            filled[first, value] -= (begin - first) * EPOCH_SECONDS
            filled[stop - 1, value] -= (stop - end) * EPOCH_SECONDS
    filled = filled.round(6)
    clashes = np.flatnonzero((filled[:, :5] > EPOCH_SECONDS / 2 + _SLACK).sum(axis=1) > 1)
    if len(clashes):
        first, second = np.argsort(-filled[clashes[0], :5])[:2]
        raise HypnotorchError(
            f"{name} gives the epoch at {origin + clashes[0] * EPOCH_SECONDS:,g} s two stages, "
            f"{stage_name(first)} and {stage_name(second)}. Keep one scoring in the file."
        )
    stages = np.where(filled.sum(axis=1) >= EPOCH_SECONDS / 2, UNSCORED, _UNLISTED)
    scored = filled[:, :5].sum(axis=1) >= EPOCH_SECONDS / 2
    stages[scored] = filled[scored, :5].argmax(axis=1)
    stages = stages[: np.flatnonzero(stages != _UNLISTED).max(initial=-1) + 1]
    astray = 0 if regrid else int((~_whole(onsets - origin)).sum())
    note = f"{astray} stages begin off the 30-second grid, and go to the epoch that they fill most."
    return Hypnogram(
        np.maximum(stages, UNSCORED).astype(np.int8),
        round(origin, 3),
        n_unlisted=int((stages == _UNLISTED).sum()),
        notes=(note,) if astray else (),
    )


def _check_holes(
    grid: Hypnogram, suspects: Sequence[Event], name: str, options: HypnogramOptions
) -> None:
    """Refuse an unknown label that stands exactly where a stage is missing."""
    for event in suspects:
        first = round((event.onset - grid.origin) / EPOCH_SECONDS)
        stop = first + max(round((event.duration or 0) / EPOCH_SECONDS), 1)
        if (grid.stages[max(first, 0) : max(stop, 0)] < 0).all():
            raise _unknown_stage(name, event.text, f"at {event.onset:,g} s", options)
