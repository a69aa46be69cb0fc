"""From stretches of stages to epochs of one length."""

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, counted
from hypnotorch.hypnogram import UNSCORED, StageSet
from hypnotorch.io import limits
from hypnotorch.io.hypnograms.found import FileHypnogram
from hypnotorch.notes import Note

Seconds = NDArray[np.float64]
Mask = NDArray[np.bool_]

SLACK = 0.51  # seconds by which rounded times may miss the grid


def distance_from_grid(seconds: Seconds, length: float) -> Seconds:
    """Return how far each value is from a whole number of epochs."""
    return np.abs((seconds + length / 2) % length - length / 2)


class Coverage:
    """The time that some stretches take up, counting overlaps once. `onsets` are in order."""

    def __init__(self, onsets: Seconds, ends: Seconds) -> None:
        self._ends = np.maximum.accumulate(np.append(-np.inf, ends))
        self._onsets = np.maximum(onsets, self._ends[:-1])
        self._totals = np.append(0, np.cumsum(self._ends[1:] - self._onsets))

    def _next(self, times: Seconds) -> tuple[NDArray[np.intp], Seconds]:
        """Return the index and onset of the first stretch that ends after each time."""
        index = np.searchsorted(self._ends[1:], times, side="right")
        return index, np.append(self._onsets, np.inf)[index]

    def _until(self, times: Seconds) -> Seconds:
        index, onsets = self._next(times)
        return self._totals[index] + np.maximum(times - onsets, 0)

    def within(self, begins: Seconds, ends: Seconds) -> Seconds:
        """Return the seconds that are covered in each span."""
        return self._until(ends) - self._until(begins)

    def first_after(self, times: Seconds) -> Seconds:
        """Return the first covered moment from each time on."""
        return np.maximum(self._next(times + 1e-3)[1], times)


def to_grid(
    onsets: Seconds,
    durations: Seconds,
    codes: NDArray[np.int_],
    name: str,
    stage_set: StageSet,
    length: float,
    *,
    regrid: bool,
) -> FileHypnogram:
    """Give each epoch the stage that fills most of it, and in a tie the earlier one."""
    ends = onsets + durations
    limits.check_duration(name, float(ends.max() - min(onsets[0], 0)))
    # The grid follows the bulk of the scoring, wherever in the first epoch that begins.
    phases, index = np.unique((onsets.round(3) % length).round(3), return_inverse=True)
    phase = phases[index[0] if regrid else np.bincount(index, durations).argmax()]
    origin = float(phase + length * min((onsets[0] + SLACK - phase) // length, 0))
    begins = origin + length * np.arange(np.ceil((ends.max() - origin) / length))

    covers = [
        Coverage(onsets[codes == code], ends[codes == code]) for code in range(len(stage_set))
    ]
    filled = np.array([c.within(begins, begins + length) for c in covers]).round(3)
    clashes = np.flatnonzero((filled > length / 2 + SLACK).sum(axis=0) > 1)
    if len(clashes):
        first, second = np.argsort(-filled[:, clashes[0]], kind="stable")[:2]
        raise HypnotorchError(
            f"{name} gives the epoch at {begins[clashes[0]]:,g} s two stages, "
            f"{stage_set.name(first)} and {stage_set.name(second)}. Keep one scoring in the file."
        )
    leading = filled == filled.max(axis=0)
    earliest = np.where(leading, [c.first_after(begins) for c in covers], np.inf).argmin(axis=0)
    scored = filled.sum(axis=0) >= length / 2
    listed = Coverage(onsets, ends).within(begins, begins + length).round(3)
    is_listed = scored | (listed >= length / 2)
    n_epochs = np.flatnonzero(is_listed).max(initial=-1) + 1
    if not n_epochs:
        raise HypnotorchError(
            f"{name} covers less than one epoch. Check that its times are in seconds."
        )

    notes = []
    if not regrid and (astray := int((distance_from_grid(onsets - origin, length) >= SLACK).sum())):
        notes.append(
            Note(
                "off_grid",
                f"{astray} stages begin off the {length:g}-second grid, "
                "and go to the epoch that they fill most.",
            )
        )
    if ties := int((scored & (leading.sum(axis=0) > 1)).sum()):
        notes.append(
            Note(
                "ties",
                f"{counted(ties, 'tie')}: where stages fill an epoch equally, the earlier one is "
                "taken.",
            )
        )
    return FileHypnogram(
        np.where(scored, earliest, UNSCORED)[:n_epochs].astype(np.int8),
        round(origin, 3),
        epoch_seconds=length,
        n_unlisted=int((~is_listed[:n_epochs]).sum()),
        notes=tuple(notes),
    )
