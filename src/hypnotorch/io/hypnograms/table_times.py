"""When each row of a hypnogram table begins, and how long it lasts."""

import re
from collections.abc import Callable
from typing import NamedTuple

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import DAY_SECONDS, EPOCH_SECONDS, Start
from hypnotorch.io.hypnograms import clock
from hypnotorch.io.hypnograms.table_columns import Column
from hypnotorch.io.tables import number, plain

_UNITS = {
    r"\b(?:ms|msec|milliseconds?)\b": 1e-3,
    r"\bmin(?:s|utes?)?\b": 60.0,
    r"\bhours?\b": 3600.0,
}
_MISSING = ("", "n a", "na", "nan", "null", "none")


class Times(NamedTuple):
    rows: list[int]  # those that have a readable time
    onsets: list[float]
    durations: list[float | None]
    start: Start | None = None
    may_be_elapsed: bool = False


def timing_column(columns: list[Column]) -> Column | None:
    """Prefer onsets to clock times, those to epoch numbers, and those to row numbers."""
    numeric = [column for column in columns if column.mostly(number)]
    clocks = [column for column in columns if column.mostly(clock.time_of_day)]
    untitled = [column for column in numeric if column.role is None]
    # 24.04.19 could be a time or a date, but a date hardly changes.
    times = [c for c in clocks if c.role == "time"]
    times += [c for c in clocks if c.role in (None, "date", "epoch") and len(set(c.cells)) > 3]
    ranked = [
        *(column for column in numeric if column.role == "time"),
        *(
            column
            for column in times
            if not re.fullmatch(r"\d+:\d\d( ?[ap]m)?", column.cells[0], re.I)
        ),
        *(column for column in untitled if column.rises() and not column.rises(by=1)),
        *(column for column in numeric if column.role == "epoch"),
        *(column for column in numeric if column.role in ("end", "offset") and column.rises()),
        *times,
        *(
            c
            for c in numeric
            if c.role in ("index", None)
            and c.rises(by=1)
            and not any(o.role == "sample" for o in numeric)
        ),
        *(column for column in clocks if column.role is None),
    ]
    return ranked[0] if ranked else None


def read_times(
    timing: Column, columns: list[Column], name: str, epoch_seconds: float | None
) -> Times:
    if timing.mostly(clock.time_of_day):
        return _clock_times(timing, columns, name)
    _remove_thousands_marks(timing, columns)
    rows = _readable(timing, number)
    values = [number(timing.cells[row]) or 0.0 for row in rows]
    length = epoch_seconds or EPOCH_SECONDS
    if timing.role == "end":  # Each row lasts from the end of the one before.
        ends = [value * _unit(timing, length) for value in values]
        onsets = [0.0, *ends[:-1]]
        return Times(rows, onsets, [end - onset for onset, end in zip(onsets, ends, strict=True)])
    durations = _durations(timing, columns, rows, name, length)
    if timing.role in ("epoch", "index") or (not timing.role and timing.rises(by=1)):
        first = min(1.0, *values)  # Epochs count from 1, unless there is an epoch 0.
        if timing.rises(by=1):
            durations = [duration or length for duration in durations]
        return Times(rows, [(value - first) * length for value in values], durations)
    return Times(rows, [value * _unit(timing, 1) for value in values], durations)


def _readable(column: Column, parse: Callable[[str], float | None]) -> list[int]:
    return [row for row, cell in enumerate(column.cells) if parse(cell) is not None]


def _clock_times(timing: Column, columns: list[Column], name: str) -> Times:
    for column in columns:
        if column.mostly(clock.time_of_day):
            column.cells = list(map(clock.with_midnight, column.cells))
    rows = _readable(timing, clock.time_of_day)
    stamps = [timing.cells[row] for row in rows]
    dates = next((c for c in columns if c.role == "date" and c is not timing), None)
    onsets, start = clock.to_onsets(stamps, [dates.cells[row] for row in rows] if dates else None)
    durations = _durations(timing, columns, rows, name, EPOCH_SECONDS)
    title = plain(timing.title)
    if re.search("elapsed|relative", title):
        return Times(rows, [onset + start.seconds for onset in onsets], durations)
    is_clock = (
        dates or re.search("clock|heure|uhr", title) or re.search(r"\s|t|m", stamps[0].lower())
    )
    return Times(rows, onsets, durations, start, may_be_elapsed=not is_clock)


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


def _unit(column: Column, epoch: float) -> float:
    """Return the seconds in the unit that the title names."""
    title = plain(column.title)
    in_epochs = re.search(r"epochs|(?:end|last|stop|to) epoch$", title)
    return next(
        (f for unit, f in _UNITS.items() if re.search(unit, title)), epoch if in_epochs else 1.0
    )


def _durations(
    timing: Column, columns: list[Column], rows: list[int], name: str, epoch: float
) -> list[float | None]:
    def read(column: Column, row: int, unit: float) -> float | None:
        cell = column.cells[row]
        if (value := number(re.sub(r"\s*(?:s|sec)$", "", cell))) is not None:
            return value * unit
        if (value := clock.time_of_day(cell)) is not None or plain(cell) in _MISSING:
            return value
        raise HypnotorchError(
            f"{name} has '{cell}' under '{column.title}' (row {row + 1} of the table), "
            "which is no time. Correct that cell."
        )

    by_clock = timing.mostly(clock.time_of_day)
    others = [column for column in columns if column is not timing]
    lengths = [column for column in others if column.role == "duration"]
    ends = [c for c in others if c.role == "end" or (c.role == "offset" and c.rises())]
    ends = [column for column in ends if column.mostly(clock.time_of_day) == by_clock]
    untitled = [c for c in columns[1:] if not c.title and c is not timing and c.mostly(number)]
    if untitled and not (lengths or ends or timing.rises(by=1)):
        (ends if untitled[0].rises() else lengths).append(untitled[0])
    if lengths:
        return [read(lengths[0], row, _unit(lengths[0], epoch)) for row in rows]
    by_epoch = timing.role == "epoch" and not by_clock
    if not ends or by_epoch != ("epoch" in plain(ends[0].title) and not ends[0].is_in_seconds):
        return [None] * len(rows)
    spans = [
        [read(c, row, epoch if by_epoch else _unit(c, 1)) for c in (timing, ends[0])]
        for row in rows
    ]
    # The last epoch of a stretch is part of it, and a clock wraps at midnight.
    return [
        None
        if a is None or b is None
        else b - a + epoch * by_epoch + DAY_SECONDS * (by_clock and b < a)
        for a, b in spans
    ]
