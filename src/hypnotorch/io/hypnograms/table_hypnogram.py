"""One table's hypnogram: its stages, timed by a column or by the order of its rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import DAY_SECONDS, StartTime
from hypnotorch.io.hypnograms.found import FileHypnogram
from hypnotorch.io.hypnograms.lights import add_lights_marks
from hypnotorch.io.hypnograms.reviewed import settle_sources, without_model_rows
from hypnotorch.io.hypnograms.stage_events import (
    LabelledRows,
    epoch_length_error,
    from_list,
    from_rows,
)
from hypnotorch.io.hypnograms.stage_names import IGNORE, HypnogramOptions, LabelMeanings, translate
from hypnotorch.io.hypnograms.table import Column, FileContents, Table, title_role
from hypnotorch.io.hypnograms.table_columns import refuse_several_nights, stage_column, stage_labels
from hypnotorch.io.hypnograms.table_times import RowTimes, TimeReader
from hypnotorch.io.hypnograms.vocabulary import INITIALS, integer_code, says_stage, words
from hypnotorch.io.hypnograms.votes import read_votes, vote_columns

_MACHINE = frozenset({"ai", "auto", "automatic", "machine", "pred", "predicted", "prediction"})


def read_table(
    table: Table,
    contents: FileContents,
    name: str,
    options: HypnogramOptions,
    rates: Sequence[float],
) -> FileHypnogram:
    """Return the hypnogram in a table."""
    table, recording_id = settle_sources(table, name)
    refuse_several_nights(table.columns, name)
    stages = stage_column(table.columns, name, options)
    others = [column for column in table.columns if column is not stages]
    stages, events = _beside_events(stages, others)
    n_from_model, notes = 0, table.notes
    if not options.keep_model_rows:
        stages, n_from_model, said = without_model_rows(stages, others, name)
        notes += said
    only_stages = stages.role == "stage" or is_titled_stages(table)
    coded = stages.is_integer or only_stages
    times = _read_times(stages, others, name, options, rates, coded=coded) if others else None

    stated = contents.positive("epoch_seconds")
    by_count = times is None or times.unit.startswith("epochs")
    if by_count and stated and stated != (options.file_seconds):
        raise epoch_length_error(stated, LabelMeanings(name, options))
    labels = list(stages.counts)
    if times is not None:  # A summary under the table is no part of the scoring.
        rows = LabelledRows.of(stages.cells, times.onsets, times.durations)
        labels = rows.present()
    meanings = translate(labels, name, options, coded=coded or not others, levels=stages.levels)
    meanings.names |= {label: IGNORE for label in events if label not in meanings.names}

    if times is None:
        hypnogram = from_list(stages.cells, meanings)
        length = options.file_seconds
        onsets = np.arange(len(stages.cells), dtype=float) * length
        used, timing = [], (("times", "the order of the rows"), ("unit", f"epochs of {length:g} s"))
    else:
        hypnogram = from_rows(rows, meanings, only_stages=only_stages, end=contents.positive("end"))
        hypnogram = replace(hypnogram, start=times.start, may_be_elapsed=times.may_be_elapsed)
        onsets, used = times.onsets, times.columns
        timing = (("times", _columns(used)), ("unit", times.unit))
    by_title = {words(column.title): column for column in others}
    if times and times.start is None and by_title.keys() >= {"share", "clock"}:  # a consensus
        began = by_title["clock"].stamps.times - times.onsets
        for first in began[np.isfinite(began)][:1].tolist():
            hypnogram = replace(hypnogram, start=StartTime(round(first, 3) % DAY_SECONDS))
        used = [*used, by_title["clock"]]
    if times and (voted := vote_columns(others)):
        hypnogram = replace(hypnogram, votes=read_votes(voted, times.onsets, options.stage_set))
        used = [*used, *voted]
    unused = [column for column in others if column not in used]
    for column in (stages, *unused):
        if column is stages or not (column.is_numeric or column.is_clock):
            hypnogram = add_lights_marks(hypnogram, column.cells, onsets)
    reading = [("stages", _columns([stages]) + (", by the file's codes" if stages.levels else ""))]
    reading += [*timing, *([("ignored_columns", _labels(unused))] if unused else [])]
    return replace(
        hypnogram,
        row_seconds=options.file_seconds if by_count and not stated else None,
        counter=times.columns[0].title if times else "",
        n_from_model=n_from_model,
        recording_id=recording_id,
        notes=(*notes, *hypnogram.notes),
        reading=(*reading, *hypnogram.reading),
        by_machine="p w" in by_title or not _MACHINE.isdisjoint(words(stages.title).split()),
    )


def is_titled_stages(table: Table) -> bool:
    """Whether the table's own name says that it holds stages, as RML's <Stage> does."""
    return any(title_role(part) == "stage" and says_stage(part) for part in table.place[-2:])


def _beside_events(labels: Column, others: list[Column]) -> tuple[Column, set[str]]:
    """Return a log's labels, and those of them that are events.

    Where another column gives the stage beside every row, an event that fills an epoch is still
    an event. If that epoch is unscored, the event's row stands for it.
    """
    beside = next((c for c in others if c.role == "stage" and len(c.names) == len(c.counts)), None)
    if beside is None or labels.role != "event":
        return labels, set()
    events = {cell for cell in labels.counts if cell not in labels.names and not says_stage(cell)}
    cells = [
        stage if cell in events and beside.names[stage] == "?" else cell
        for cell, stage in zip(labels.cells, beside.cells, strict=True)
    ]
    return replace(labels, cells=cells), events


def _columns(columns: list[Column]) -> str:
    return f"column{'s' * (len(columns) > 1)} {_labels(columns)}"


def _labels(columns: list[Column]) -> str:
    return listing((f"'{c.title}'" if c.title else c.label for c in columns), most=20)


def _read_times(
    stages: Column,
    others: list[Column],
    name: str,
    options: HypnogramOptions,
    rates: Sequence[float],
    *,
    coded: bool,
) -> RowTimes | None:
    scored = stage_labels(stages, options)
    labels = scored | {label for label in stages.names if coded or says_stage(label)}
    labels |= stages.counts.keys() & {*stages.levels, *INITIALS}
    if coded:
        labels |= {label for label in stages.counts if integer_code(label) is not None}
    if not labels:
        raise LabelMeanings(name, options).no_stages(stages.counts)
    staged = np.fromiter(map(labels.__contains__, stages.cells), bool, len(stages.cells))
    times = TimeReader(others, staged, name, options, rates, stages.position == 1).read()
    if times is not None:
        for row in np.flatnonzero(staged & np.isnan(times.onsets)).tolist():
            time = times.columns[0].cells[row]
            if stages.cells[row] in scored or stages.is_integer or stages.cells[row] in INITIALS:
                raise HypnotorchError(
                    f"{name} has the stage '{stages.cells[row]}' at the time '{time[:40]}', "
                    f"which cannot be read (row {row + 1} of the table). Correct that cell."
                )
    return times
