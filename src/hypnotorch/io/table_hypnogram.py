"""Hypnograms in tables, timed by onsets, clock times or epoch numbers, or by row order alone."""

import re
from collections.abc import Callable
from dataclasses import replace

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import DAY_SECONDS, EPOCH_SECONDS, Hypnogram, Start
from hypnotorch.io import clock
from hypnotorch.io.recording import Event
from hypnotorch.io.stage_events import from_events, from_list
from hypnotorch.io.stage_names import HypnogramOptions, integer_code, translate
from hypnotorch.io.table_columns import Column, is_counting, split_columns, stage_column
from hypnotorch.io.tables import Row, number, plain

_UNITS = {
    r"\b(?:ms|msec|milliseconds?)\b": 1e-3,
    r"\bmin(?:s|utes?)?\b": 60.0,
    r"\bhours?\b": 3600.0,
}
_MISSING = ("", "n a", "na", "nan", "null", "none")


def read_table(rows: list[Row], name: str, options: HypnogramOptions) -> Hypnogram:
    columns, notes = split_columns(rows)
    stages = stage_column(columns, name, options)
    others = [column for column in columns if column is not stages]
    timing = _timing_column(others)
    if timing is None:
        _check_untimed(others, name, options)
        hypnogram = from_list(stages.cells, name, options)
    else:
        hypnogram = _read_timed(stages, timing, others, name, options)
    return replace(hypnogram, notes=(*notes, *hypnogram.notes))


def _timing_column(columns: list[Column]) -> Column | None:
    """Prefer onsets to clock times, and those to epoch numbers."""
    numeric = [column for column in columns if column.mostly(number)]
    clocks = [column for column in columns if column.mostly(clock.time_of_day)]
    unknown = [column for column in numeric if column.role is None]
    ranked = [
        *(column for column in numeric if column.role == "time"),
        *(column for column in clocks if column.role == "time"),
        # 24.04.19 could be a time or a date, but a date hardly changes.
        *(c for c in clocks if c.role in (None, "date", "epoch") and len(set(c.cells)) > 3),
        *(c for c in unknown if is_counting(c, step=None) and not is_counting(c)),
        *(column for column in numeric if column.role == "epoch"),
        *(column for column in unknown if is_counting(column)),
        *(column for column in clocks if column.role is None),
    ]
    return ranked[0] if ranked else None


def _check_untimed(columns: list[Column], name: str, options: HypnogramOptions) -> None:
    """Row order is the last resort: never use it where the file has times that we cannot read."""
    for column in columns:
        lengths = {number(cell) for cell in column.cells}
        even = lengths == {options.epoch_seconds or EPOCH_SECONDS}
        if column.role in ("time", "epoch") or (column.role == "duration" and not even):
            raise HypnotorchError(
                f"{name} has no usable onsets: column '{column.title}' begins with "
                f"'{column.cells[0]}'. Give an onset column in seconds, clock times like "
                "23:05:30, or epoch numbers."
            )


def _read_timed(
    stages: Column, timing: Column, others: list[Column], name: str, options: HypnogramOptions
) -> Hypnogram:
    by_clock = timing.mostly(clock.time_of_day)
    if by_clock:
        for column in others:
            if column.mostly(clock.time_of_day):
                column.cells = list(map(clock.with_midnight, column.cells))
    else:
        _remove_thousands_marks(timing, others)
    parse: Callable[[str], float | None] = clock.time_of_day if by_clock else number
    codes = stages.mostly(integer_code) or stages.role == "stage"
    known = translate(stages.cells, name, options, codes=codes)[0]
    rows = []
    for row, (time, label) in enumerate(zip(timing.cells, stages.cells, strict=True)):
        if parse(time) is not None:
            rows.append(row)
        elif label in known:
            raise HypnotorchError(
                f"{name} has the stage '{label}' at the time '{time}', which cannot be read "
                f"(row {row + 1} of the table). Correct that cell."
            )
    start: Start | None = None
    durations = _durations(timing, others, rows, name)
    if by_clock:
        dates = next((c for c in others if c.role == "date" and c is not timing), None)
        stamps = [timing.cells[row] for row in rows]
        onsets, start = clock.to_onsets(
            stamps, [dates.cells[row] for row in rows] if dates else None
        )
        if re.search("elapsed|relative", plain(timing.title)) or start == Start(0):
            onsets, start = [onset + start.seconds for onset in onsets], None
    else:
        values = [number(timing.cells[row]) or 0.0 for row in rows]
        if (timing.role == "epoch" and _counts_epochs(timing)) or (
            not timing.role and is_counting(timing)
        ):
            length = options.epoch_seconds or EPOCH_SECONDS
            first = min(1.0, *values)  # Epochs count from 1, unless there is an epoch 0.
            onsets = [(value - first) * length for value in values]
            if is_counting(timing):
                durations = [duration or length for duration in durations]
        else:
            onsets = [value * _unit(timing) for value in values]
    events = [
        Event(round(onset, 6), duration, stages.cells[row])
        for onset, duration, row in zip(onsets, durations, rows, strict=True)
    ]
    return from_events(events, name, options, start, codes=codes)


def _remove_thousands_marks(timing: Column, columns: list[Column]) -> None:
    """Take "1,020" for 1020 if it follows 990, that is, if only this puts the onsets in order."""

    def ungrouped(column: Column) -> list[str]:
        return [re.sub(r"^([1-9]\d{0,2})[.,](\d{3})$", r"\1\2", cell) for cell in column.cells]

    def in_order(cells: list[str]) -> bool:
        values = [value for cell in cells if (value := number(cell)) is not None]
        return values == sorted(values)

    if in_order(ungrouped(timing)) and not in_order(timing.cells):
        for column in columns:
            column.cells = ungrouped(column)


def _counts_epochs(column: Column) -> bool:
    return not is_counting(column, step=EPOCH_SECONDS)


def _unit(column: Column) -> float:
    title = plain(column.title)
    return next((factor for unit, factor in _UNITS.items() if re.search(unit, title)), 1.0)


def _durations(
    timing: Column, columns: list[Column], rows: list[int], name: str
) -> list[float | None]:
    def seconds(column: Column, row: int) -> float | None:
        cell = column.cells[row]
        if (value := number(re.sub(r"\s*(?:s|sec)$", "", cell))) is not None:
            return value * _unit(column)
        if (value := clock.time_of_day(cell)) is not None or plain(cell) in _MISSING:
            return value
        raise HypnotorchError(
            f"{name} has '{cell}' under '{column.title}' (row {row + 1} of the table), "
            "which is no time. Correct that cell."
        )

    untitled = [c for c in columns if not c.title and c is not timing and c.mostly(number)]
    untitled = [c for c in untitled if all(c is not other for other in columns[:1])]
    lengths = [c for c in columns if c.role == "duration"]
    ends = [
        c
        for c in columns
        if c.role == "end" and c.mostly(clock.time_of_day) == timing.mostly(clock.time_of_day)
    ]
    if not lengths and not ends and untitled and not is_counting(timing):
        (ends if is_counting(untitled[0], step=None) else lengths).append(untitled[0])
    if lengths:
        return [seconds(lengths[0], row) for row in rows]
    if not ends or timing.role == "epoch":
        return [None] * len(rows)
    spans = [(seconds(timing, row), seconds(ends[0], row)) for row in rows]
    wrap = DAY_SECONDS if timing.mostly(clock.time_of_day) else 0
    return [None if a is None or b is None else b - a + wrap * (b < a) for a, b in spans]
