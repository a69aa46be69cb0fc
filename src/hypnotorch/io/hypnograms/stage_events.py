"""Telling stages from events among labelled rows. Every hypnogram reader ends here."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.io import limits
from hypnotorch.io.hypnograms.found import FileHypnogram
from hypnotorch.io.hypnograms.grid import (
    SLACK,
    Coverage,
    Mask,
    Seconds,
    distance_from_grid,
    to_grid,
)
from hypnotorch.io.hypnograms.stage_names import IGNORE, EpochLengthError, LabelMeanings
from hypnotorch.io.hypnograms.vocabulary import (
    COARSE,
    FINE_NREM,
    is_note,
    lights_mark,
    says_stage,
)
from hypnotorch.naming import option


@dataclass(frozen=True)
class LabelledRows:
    """Labelled rows in order of time."""

    labels: list[str]  # each once
    label_index: NDArray[np.intp]
    onsets: Seconds
    durations: Seconds  # 0 where none is stated

    @classmethod
    def of(cls, cells: Sequence[str], onsets: Seconds, durations: Seconds) -> Self:
        """Sort the rows, leaving out repeated ones and those whose onset is NaN."""
        positions = {label: index for index, label in enumerate(dict.fromkeys(cells))}
        index = np.fromiter(map(positions.__getitem__, cells), np.intp, len(cells))
        values = np.stack([np.nan_to_num(durations), index, onsets.round(6)])
        values = values[:, np.isfinite(onsets)]
        values = values[:, np.lexsort(values)]
        values = values[:, np.diff(values, prepend=np.nan).any(axis=0)]
        return cls(list(positions), values[1].astype(np.intp), values[2], values[0])

    def __len__(self) -> int:
        return len(self.onsets)

    def __getitem__(self, rows: Mask) -> "LabelledRows":
        return LabelledRows(
            self.labels, self.label_index[rows], self.onsets[rows], self.durations[rows]
        )

    def present(self) -> list[str]:
        """Return the labels that occur, in order of their first row."""
        return [self.labels[index] for index in dict.fromkeys(self.label_index.tolist())]

    def where(self, test: Callable[[str], object], among: Mask | None = None) -> Mask:
        """Return the rows whose label passes `test`, which is tried once on each label."""
        among = np.ones(len(self), bool) if among is None else among
        tried = np.unique(self.label_index[among]).tolist()
        passed = [index for index in tried if test(self.labels[index])]
        return among & np.isin(self.label_index, passed)

    def sharing_a_label_with(self, rows: Mask) -> Mask:
        """Return every row that has the label of one of `rows`."""
        return np.isin(self.label_index, self.label_index[rows])

    @cached_property
    def repeats(self) -> bool:
        """Whether there is a row for each epoch, rather than one for each change of stage."""
        steps = np.diff(self.onsets)
        same = (np.diff(self.label_index) == 0) & (steps < 121)
        if same.sum() <= 0.1 * len(self) or not steps.any():
            return False
        steps = steps[steps > 0]
        return bool(np.mean(steps < 1.1 * np.quantile(steps, 0.25, method="lower")) >= 0.5)


def from_list(cells: Sequence[str], meanings: LabelMeanings) -> FileHypnogram:
    """Read one stage an epoch. With no times to go by, every label must be a stage."""
    labels = [label for label in dict.fromkeys(cells) if label]
    if not meanings.names:
        raise meanings.no_stages(labels)
    if unknown := [label for label in labels if label not in meanings.names]:
        raise meanings.unknown(unknown, f"in epoch {cells.index(unknown[0]) + 1}")
    length = meanings.options.file_seconds
    limits.check_duration(meanings.file, len(cells) * length)
    durations = np.full(len(cells), length, float)
    rows = LabelledRows.of(cells, np.arange(len(cells)) * durations, durations)
    return replace(_on_grid(rows, rows.durations, meanings, regrid=True), timed=False)


def from_rows(
    rows: LabelledRows,
    meanings: LabelMeanings,
    *,
    only_stages: bool = False,
    end: float | None = None,
) -> FileHypnogram:
    """Read the stages among `rows`. Whatever fills epochs is a stage, unscored or asked about.

    `only_stages` says that the labels' column is meant for stages alone, and `end` is when
    the scoring ends, if the file says so.
    """
    names, length = meanings.names, meanings.options.file_seconds
    known = rows.where(lambda label: names.get(label, IGNORE) != IGNORE)
    if (negative := known & (rows.durations < 0)).any():
        raise HypnotorchError(
            f"{meanings.file} has a negative duration at {rows.onsets[negative][0]:,g} s. "
            "Correct it."
        )
    rows = _without_marker_widths(rows, known)
    sure = _sure_stages(rows, known, meanings, length)
    lone_note = sure.sum() == 1 and not (only_stages or rows.durations[sure][0] or len(rows) == 1)
    if not sure.any() or (lone_note and not rows.where(says_stage, sure).any()):
        raise meanings.no_stages(rows.present())
    limits.check_duration(meanings.file, float(np.abs(rows.onsets[sure]).max()))

    aligned, fills = _fill_epochs(rows, sure, known, length)
    unknown = rows.where(lambda label: label and label not in names, fills)
    unknown &= ~_notes(rows, sure, unknown, aligned, length, only_stages)
    if unknown.any():
        raise meanings.unknown(rows[unknown].present(), f"at {rows.onsets[unknown][0]:,g} s")

    is_stage = sure | (fills & known)
    staged = rows[is_stage]
    blanks = rows.onsets[rows.where(lambda label: not label, fills)]
    durations = _durations(staged, blanks, length)
    _check_epoch_length(staged, durations, meanings)
    by_changes = len(staged) > 1 and not staged.repeats and np.median(durations) > length
    open_ended = not (staged.durations[-1] or staged.repeats or (blanks > staged.onsets[-1]).any())
    if open_ended and end is not None and end > staged.onsets[-1]:
        durations[-1], open_ended = end - staged.onsets[-1], False
    regrid = meanings.options.epoch_seconds is not None or length != meanings.options.grid_seconds
    grid = _on_grid(staged, durations, meanings, regrid=regrid)
    return replace(
        grid,
        open_ended=bool(open_ended and by_changes and grid.stages[-1] != UNSCORED),
        reading=_ignored(rows[~is_stage]),
    )


def _without_marker_widths(rows: LabelledRows, known: Mask) -> LabelledRows:
    """Drop durations that only say how wide a marker is drawn."""
    width, stated = SLACK, rows.durations[known]
    steps = np.diff(np.unique(rows.onsets[known]))
    if len(steps) and stated.max() <= min(1, steps.min() / 2):
        width = max(width, stated.max())
    elif len(steps) and np.median(steps) <= SLACK:
        width = 0
    return replace(rows, durations=np.where(rows.durations > width, rows.durations, 0))


def _sure_stages(rows: LabelledRows, known: Mask, meanings: LabelMeanings, length: float) -> Mask:
    """Return the rows that name a stage in the file's usual manner, unlike a remark "awake"."""
    names = meanings.names
    doubtful = {"?", *(COARSE if FINE_NREM & set(names.values()) else ())}
    prefixed = rows.where(says_stage, known)
    sure = rows.where(lambda label: names[label] not in doubtful, known) | prefixed
    long = sure & (rows.durations >= length / 2)
    cover = Coverage(rows.onsets[long], rows.onsets[long] + rows.durations[long])
    middles = rows.onsets + rows.durations / 2
    sure &= long | (cover.within(middles, middles + SLACK) < SLACK - 1e-6)
    lasting = rows.durations > 0
    if 2 * (sure & lasting).sum() > sure.sum():
        sure &= lasting
    elif 2 * (sure & prefixed).sum() > sure.sum():
        sure &= prefixed
    return sure


def _fill_epochs(rows: LabelledRows, sure: Mask, known: Mask, length: float) -> tuple[Mask, Mask]:
    """Return the rows that lie on the stages' grid, and those that also take a stage's place."""
    onsets, stages = rows.onsets, rows[sure]
    ends = onsets + np.where(rows.durations > 0, rows.durations, length)
    lasting = bool(stages.durations.any())
    after = np.searchsorted(stages.onsets, onsets)
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(stages) - 1)
    # An instant can fall near the grid by chance, so it must be as exact as the stages are.
    jitter = distance_from_grid(np.diff(stages.onsets), length).max(initial=0)
    slack = SLACK if lasting else min(jitter + 0.002, SLACK)
    follows = np.abs(onsets - ends[sure][before]) < slack
    aligned = follows | (np.abs(ends - stages.onsets[after]) < slack)
    for neighbour in (before, after):
        aligned |= distance_from_grid(onsets - stages.onsets[neighbour], length) < slack
    free = Coverage(stages.onsets, ends[sure]).within(onsets, ends) < length / 2
    if lasting:
        among = follows | (before < after) | rows.sharing_a_label_with(sure)
        alike = (rows.durations >= length / 2) | (known & among & (rows.durations == 0))
    else:
        alike = rows.durations == 0
    return aligned, aligned & free & alike & ~sure


def _notes(
    rows: LabelledRows, sure: Mask, unknown: Mask, aligned: Mask, length: float, only_stages: bool
) -> Mask:
    """Return the `unknown` rows that show themselves to be notes, although they fill epochs."""
    stages = rows[sure]
    first, last = stages.onsets[0], stages.onsets[-1] + (stages.durations[-1] or length)
    ends = rows.onsets + np.where(rows.durations > 0, rows.durations, length)
    outside = (rows.onsets < first) | (rows.onsets > last - SLACK)
    apart = (ends < first - SLACK) | (rows.onsets > last + SLACK)
    # Where rows mark only the changes of stage, any instant seems to fill epochs.
    by_changes = not stages.durations.any() and not stages.repeats
    open_to_doubt = unknown & (outside | (by_changes and not only_stages))
    open_to_doubt &= ~rows.where(says_stage, open_to_doubt)

    notes = rows.where(is_note, open_to_doubt) | rows.where(lights_mark, unknown)
    if stages.durations.any():
        return notes | (
            open_to_doubt & apart & (distance_from_grid(rows.durations, length) >= SLACK)
        )
    if stages.repeats:
        notes |= open_to_doubt & apart
    if (~aligned).any() and stages.where(says_stage).all():  # a log, whose stages say so
        return notes | open_to_doubt
    return notes | (open_to_doubt & rows.sharing_a_label_with(~aligned))


def _durations(staged: LabelledRows, blanks: Seconds, length: float) -> Seconds:
    """Return the stated durations, and infer the others. A blank ends the stage before it."""
    edges = np.unique(np.concatenate([staged.onsets, blanks]))
    steps = np.diff(edges)
    step = length
    if len(steps) and staged.repeats:
        step = float(np.quantile(steps, 0.25, method="lower"))
    inferred = np.append(steps, step)[np.searchsorted(edges, staged.onsets)]
    if staged.repeats:  # A longer step leaves out epochs, unless it is only rounding.
        inferred = np.where(inferred > 1.1 * step, step, inferred)
    return np.where(staged.durations > 0, staged.durations, inferred)


def _check_epoch_length(staged: LabelledRows, durations: Seconds, meanings: LabelMeanings) -> None:
    if meanings.options.epoch_seconds is not None:
        return
    body = durations[:-1] if len(durations) > 1 else durations  # The last may be cut short.
    typical, expected = float(np.median(body)), meanings.options.file_seconds
    even = staged.repeats and np.mean(np.abs(body - typical) < SLACK) > 0.9
    whole = np.mean(distance_from_grid(body, expected) < SLACK) >= 0.8 and typical >= 1
    if whole and not (even and abs(typical - expected) > SLACK):
        return
    limits.check_duration(meanings.file, float(body.max()))
    halves = np.rint(2 * body).astype(int)  # so that epochs of 2.5 s are found
    if np.abs(halves - 2 * body).max() > 0.01:
        halves = 2 * np.rint(body).astype(int)
    length = round(typical, 2) if even else int(np.gcd.reduce(halves)) / 2 or 1
    raise epoch_length_error(length, meanings)


def epoch_length_error(length: float, meanings: LabelMeanings) -> HypnotorchError:
    """Return the error for a file whose epochs have another length than the grid."""
    options = meanings.options
    found = f"{meanings.file} is scored in epochs of {length:g} s, not {options.grid_seconds:g} s."
    if not 1 <= length <= 300:
        return HypnotorchError(
            f"{found} Check the unit of its times, and give it in their title, like 'onset (min)'."
        )
    return EpochLengthError(
        f"{found} To keep its epochs, use {option('own_epoch_seconds', length)}. "
        f"Or {option('hypnogram_epoch_seconds', length)} "
        f"gives each {options.grid_seconds:g}-second epoch the stage that fills most of it. "
        "If that length is wrong, check the unit of its times.",
        length,
    )


def _on_grid(
    staged: LabelledRows, durations: Seconds, meanings: LabelMeanings, *, regrid: bool
) -> FileHypnogram:
    found = meanings.codes(x for x in staged.present() if meanings.names.get(x, IGNORE) != IGNORE)
    codes = np.array([found.get(label, UNSCORED) for label in staged.labels])[staged.label_index]
    stage_set, length = meanings.options.stage_set, meanings.options.grid_seconds
    grid = to_grid(staged.onsets, durations, codes, meanings.file, stage_set, length, regrid=regrid)
    lit = staged.where(meanings.lit.__contains__)
    return replace(
        grid,
        notes=(*meanings.notes, *grid.notes),
        lights_off=tuple(staged.onsets[1:][lit[:-1] & ~lit[1:]].tolist()),
        lights_on=tuple(staged.onsets[1:][lit[1:] & ~lit[:-1]].tolist()),
        unused_map=meanings.unused,
    )


def _ignored(events: LabelledRows) -> tuple[tuple[str, str], ...]:
    counts = Counter(events.label_index.tolist()).most_common()
    found = [f"'{events.labels[i][:40]}' ({n:,})" for i, n in counts if events.labels[i]]
    return (("ignored_labels", listing(found)),) if found else ()
