"""One table's hypnogram: its stages, timed by a column or by the order of its rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import Hypnogram
from hypnotorch.io.hypnograms.lights import add_lights_marks
from hypnotorch.io.hypnograms.stage_events import (
    LabelledRows,
    epoch_length_error,
    from_list,
    from_rows,
)
from hypnotorch.io.hypnograms.stage_names import HypnogramOptions, LabelMeanings, translate
from hypnotorch.io.hypnograms.table import Column, FileContents, Table, title_role
from hypnotorch.io.hypnograms.table_columns import stage_column, stage_labels
from hypnotorch.io.hypnograms.table_times import RowTimes, TimeReader
from hypnotorch.io.hypnograms.vocabulary import INITIALS, integer_code, says_stage


def read_table(
    table: Table,
    contents: FileContents,
    name: str,
    options: HypnogramOptions,
    rates: Sequence[float],
) -> Hypnogram:
    """Return the hypnogram in a table."""
    stages = stage_column(table.columns, name, options)
    others = [column for column in table.columns if column is not stages]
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
    unused = [column for column in others if column not in used]
    for column in (stages, *unused):
        if column is stages or not (column.is_numeric or column.is_clock):
            hypnogram = add_lights_marks(hypnogram, column.cells, onsets)
    reading = [("stages", _columns([stages]) + (", by the file's codes" if stages.levels else ""))]
    reading += [*timing, *([("ignored_columns", _labels(unused))] if unused else [])]
    return replace(
        hypnogram,
        row_seconds=options.file_seconds if by_count and not stated else None,
        notes=(*table.notes, *hypnogram.notes),
        reading=(*reading, *hypnogram.reading),
    )


def is_titled_stages(table: Table) -> bool:
    """Whether the table's own name says that it holds stages, as RML's <Stage> does."""
    return any(title_role(part) == "stage" and says_stage(part) for part in table.place[-2:])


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
