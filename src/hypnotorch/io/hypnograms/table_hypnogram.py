"""Hypnograms in tables, timed by onsets, clock times or epoch numbers, or by row order alone."""

from dataclasses import replace

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import EPOCH_SECONDS, Hypnogram
from hypnotorch.io.hypnograms.clock import time_of_day
from hypnotorch.io.hypnograms.stage_events import from_events, from_list
from hypnotorch.io.hypnograms.stage_names import HypnogramOptions, integer_code, translate
from hypnotorch.io.hypnograms.table_columns import Column, split_columns, stage_column
from hypnotorch.io.hypnograms.table_times import read_times, timing_column
from hypnotorch.io.recordings.recording import Event
from hypnotorch.io.tables import Row, number


def read_table(rows: list[Row], name: str, options: HypnogramOptions) -> Hypnogram:
    if rows[0][0].startswith("*Duration_sec"):  # Visbrain's, which has no header
        rows = [["stage", "end"], *(row for row in rows if not row[0].startswith("*"))]
    columns, notes = split_columns(rows)
    stages = stage_column(columns, name, options)
    others = [column for column in columns if column is not stages]
    timing = timing_column(others)
    if timing is None:
        _check_untimed(others, name, options)
        hypnogram = from_list(stages.cells, name, options)
    else:
        trails = columns[0] is stages and len(others) == 1 and not timing.role
        if trails and number(timing.cells[0]) and not timing.rises(by=1):
            raise HypnotorchError(
                f"{name} does not say whether its numbers are starts or ends. "
                "Add a header that calls that column 'onset' or 'end'."
            )
        hypnogram = _read_timed(stages, timing, others, name, options)
    return replace(hypnogram, notes=(*notes, *hypnogram.notes))


def _check_untimed(columns: list[Column], name: str, options: HypnogramOptions) -> None:
    """Row order is the last resort: never use it where the file has times that we cannot read."""
    for column in columns:
        even = {number(cell) for cell in column.cells} == {options.epoch_seconds or EPOCH_SECONDS}
        moves = column.rises() or (column.mostly(time_of_day) and len(set(column.cells)) > 3)
        if moves or column.role in ("time", "epoch") or (column.role == "duration" and not even):
            raise HypnotorchError(
                f"{name} has no usable onsets: column '{column.title}' begins with "
                f"'{column.cells[0]}'. Give an onset column in seconds, start times like "
                "23:05:30, or epoch numbers."
            )


def _read_timed(
    stages: Column, timing: Column, others: list[Column], name: str, options: HypnogramOptions
) -> Hypnogram:
    codes = stages.mostly(integer_code) or stages.role == "stage"
    known = translate(stages.cells, name, options, codes=codes)[0]
    times = read_times(timing, others, name, options.epoch_seconds)
    for row in sorted(set(range(len(stages.cells))) - set(times.rows)):
        if stages.cells[row] in known:
            raise HypnotorchError(
                f"{name} has the stage '{stages.cells[row]}' at the time '{timing.cells[row]}', "
                f"which cannot be read (row {row + 1} of the table). Correct that cell."
            )
    events = [
        Event(round(onset, 6), duration, stages.cells[row])
        for onset, duration, row in zip(times.onsets, times.durations, times.rows, strict=True)
    ]
    hypnogram = from_events(events, name, options, times.start, codes=codes)
    return replace(hypnogram, may_be_elapsed=times.may_be_elapsed)
