"""When each row of a hypnogram table begins, and how long it lasts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import DAY_SECONDS, StartTime, unix_start
from hypnotorch.io.hypnograms import clock
from hypnotorch.io.hypnograms.grid import SLACK, Mask, Seconds, distance_from_grid
from hypnotorch.io.hypnograms.stage_names import HypnogramOptions
from hypnotorch.io.hypnograms.table import BLANKS, SAMPLE_ROWS, Column
from hypnotorch.io.hypnograms.vocabulary import words
from hypnotorch.naming import option

_UNIT_WORDS = {
    "milliseconds": r"\b(?:ms|msec|milliseconds?)\b",
    "seconds": r"\b(?:s|secs?|seconds?)\b",
    "minutes": r"\bmin(?:s|utes?)?\b",
    "hours": r"\b(?:hours?|hrs|h$)\b",
    "samples": r"sample|\bpoints\b",
    "epochs": r"epochs|(?:end|last|stop|to) epoch$",
}
_UNIT_SECONDS = {"nanoseconds": 1e-9, "microseconds": 1e-6, "milliseconds": 1e-3}
_UNIT_SECONDS |= {"minutes": 60, "hours": 3600, "days": DAY_SECONDS}
_GROUPED = re.compile(r"([1-9]\d{0,2})[.,](\d{3})")
_TWO_FIELDS = re.compile(r"\d+:\d\d( ?[ap]m)?", re.IGNORECASE)
_HOLDS_A_TIME = re.compile(r"\d:\d\d")
_LONGEST_STEP = 600  # Seconds. Stages that are never closer than this count something smaller.


class RowTimes(NamedTuple):
    """The times of the rows of a table, and how they were read."""

    onsets: Seconds  # NaN where a row's time cannot be read
    durations: Seconds  # NaN where it has none
    columns: list[Column]  # those that were read, with the onsets' first
    unit: str
    start: StartTime | None = None
    may_be_elapsed: bool = False


@dataclass
class TimeReader:
    """A reader of the times in `columns`, which judges each by the rows that hold stages."""

    columns: list[Column]
    staged: Mask
    name: str
    options: HypnogramOptions
    rates: Sequence[float]  # at which positions in samples could be counted, likeliest first
    stages_first: bool = False  # whether the stages' column is the leftmost

    def __post_init__(self) -> None:
        self._rows = np.flatnonzero(self.staged)[:SAMPLE_ROWS].tolist()
        self._length = self.options.file_seconds
        self._sample = {c: replace(c, cells=[c.cells[i] for i in self._rows]) for c in self.columns}

    def read(self) -> RowTimes | None:
        """Return the rows' times, or None if only their order says when they are."""
        ranked = self._ranked()
        if not ranked:
            self._check_untimed()
            return None
        timing = ranked[0]
        if self._sample[timing].is_clock:
            return self._clock_times(timing)
        if clock.lacks_colons(self._sample[timing].numbers, self._length):
            raise HypnotorchError(
                f"{self.name}: column '{timing.label}' seems to hold clock times without colons, "
                f"like {self._sample[timing].cells[1]}. Write its times as hh:mm:ss."
            )
        if unix := unix_start(float(np.nanmin(timing.numbers[self.staged]))):
            return self._unix_times(timing, *unix)
        self._remove_thousands_marks(timing)
        unit = self._unit(timing)
        if unit is None or (unit == "samples" and not self.rates):
            numbered = [column for column in ranked if column.role == "epoch"]
            if not numbered or self._unit(numbered[0]) != "epochs":
                raise self._unit_needed(timing, unit)
            timing, unit = numbered[0], "epochs"
        trails = self.stages_first and len(self.columns) == 1 and not timing.role
        if trails and unit == "seconds" and self._sample[timing].numbers[0]:
            raise HypnotorchError(
                f"{self.name} does not say whether its numbers are starts or ends. "
                "Add a header that calls that column 'onset' or 'end'."
            )
        return self._counted_times(timing, unit)

    def _ranked(self) -> list[Column]:
        """Prefer onsets to clock times, those to epoch numbers, and those to row numbers."""

        def rank(column: Column) -> float | None:
            sample, role = self._sample[column], column.role
            if sample.is_clock:
                # 24.04.19 could be a time or a date, but a date hardly changes.
                moves = role in (None, "date", "epoch") and len(sample.counts) > 3
                if role == "time" or moves:
                    return 6 if _TWO_FIELDS.fullmatch(sample.cells[0]) else 1
                return 8 if role is None else None
            if not sample.is_numeric:
                return None
            if role == "time" or (role == "epoch" and self._unit(column) != "epochs"):
                return 0 if sample.rises() else 1.5  # "seconds" may be durations
            if role == "epoch" and (len(sample.counts) > 1 or len(sample.cells) == 1):
                return 3
            if not sample.rises():
                return None
            if role in (None, "index", "sample") and sample.rises(by=1):
                return 7
            return {None: 2, "date": 2, "index": 2, "sample": 4, "end": 5, "offset": 5}.get(role)

        ranks = {column: found for column in self.columns if (found := rank(column)) is not None}
        return sorted(ranks, key=ranks.__getitem__)

    def _check_untimed(self) -> None:
        """Row order is the last resort: never use it where there are times that we cannot read."""
        for column, sample in self._sample.items():
            uneven = column.role == "duration" and (sample.numbers != self._length).any()
            moves = sample.rises() or (sample.is_clock and len(sample.counts) > 3)
            n_times = sum(bool(_HOLDS_A_TIME.search(cell)) for cell in sample.counts)
            moves |= n_times > max(len(sample.cells) / 2, 1)
            if column.role != "saved" and (moves or uneven or column.role in ("time", "epoch")):
                raise HypnotorchError(
                    f"{self.name} has no usable onsets: column '{column.label}' begins with "
                    f"'{sample.cells[0][:40]}'. Give an onset column in seconds, start times like "
                    "23:05:30, or epoch numbers."
                )

    def _steps(self, column: Column) -> Seconds:
        values = self._sample[column].numbers
        return np.diff(np.unique(values[~np.isnan(values)]))

    def _fits(self, steps: Seconds, slack: float = SLACK) -> bool:
        """Whether `steps` in seconds are whole epochs, with no large factor in common."""
        counts = np.rint(np.minimum(steps / self._length, 1e9)).astype(int)
        whole = (distance_from_grid(steps, self._length) < slack) & (counts > 0)
        return bool(whole.any() and whole.mean() >= 0.8 and np.gcd.reduce(counts[whole]) <= 20)

    def _unit(self, column: Column) -> str | None:
        """Return the unit that the title names, or else the one that the steps show."""
        sample, steps = self._sample[column], self._steps(column)
        if column.role in (None, "index", "sample") and sample.rises(by=1):
            return "epochs"
        if unit := _named_unit(column):
            return unit
        even = len(steps) > 1 and bool(np.median(steps) - steps.min() < SLACK)
        if column.role == "epoch" and not re.search("time|onset", words(column.title)):
            is_spaced = len(steps) > 1 and not (steps % steps.min()).any() and steps.min() >= 4
            if not is_spaced or not (even or self._fits(steps)):
                return "epochs"
        if len(steps) and np.median(steps) < 0.1 and self._fits(steps * DAY_SECONDS, slack=1):
            return "days"
        vast = len(steps) > 2 and steps.min() > _LONGEST_STEP
        vast = vast and (even or steps.sum() > DAY_SECONDS)
        if column.role not in (None, "date", "index") and not vast:
            return "seconds"
        if self._fits(steps) or (even and 2 <= steps.min() <= 120):
            return "seconds"
        return "samples" if any(self._fits(steps / rate) for rate in self.rates) else None

    def _unit_needed(self, column: Column, unit: str | None) -> HypnotorchError:
        sample, steps = self._sample[column], self._steps(column)
        found = f"column '{column.label}' ({', '.join(sample.cells[:3])}, ...)"
        titles = ["onset (s)", "onset (ms)", "onset (min)", "epoch", "sample"]
        advice = f"give that column one of the titles {listing(map(repr, titles))}"
        if not self.rates and (unit == "samples" or np.median(steps) > _LONGEST_STEP):
            counts = "counts samples" if unit else "seems to count samples"
            return HypnotorchError(
                f"{self.name}: {found} {counts}, so the recording's sampling rate is needed. "
                f"Give the recording too, with {option('recording')}"
                + ("." if unit else f", or {advice}.")
            )
        return HypnotorchError(
            f"{self.name} does not say whether {found} counts seconds, epochs or samples: its "
            f"rows are not one epoch apart, as where each marks a change of stage. In a header, "
            f"{advice}."
        )

    def _seconds_in(self, unit: str, timing: Column) -> float:
        if unit == "samples":
            if not self.rates:
                raise self._unit_needed(timing, unit)
            steps = self._steps(timing)
            # Of the rates that fit, the highest leaves no stage longer than it need be.
            fitting = [rate for rate in self.rates if self._fits(steps / rate)]
            return 1 / (max(fitting) if fitting else self.rates[0])
        return self._length if unit == "epochs" else _UNIT_SECONDS.get(unit, 1)

    def _counted_times(self, timing: Column, unit: str) -> RowTimes:
        values, factor = timing.numbers, self._seconds_in(unit, timing)
        if timing.role == "end":  # Each row lasts from the end of the one before.
            ends = values * factor
            onsets = np.where(np.isnan(ends), np.nan, np.append(0, ends[:-1]))
            single = np.abs(self._steps(timing) * factor - self._length) < SLACK
            if len(single) >= 10 and single.mean() >= 0.8:  # With a row an epoch, a gap stays one.
                onsets = np.maximum(onsets, ends - self._length)
            return RowTimes(onsets, ends - onsets, [timing], unit)
        if unit == "days":
            moments = clock.from_serials(values)
            times = RowTimes(
                moments.onsets, values, [timing], "Excel's serial dates", moments.start
            )
            return self._with_durations(times._replace(may_be_elapsed=not moments.dated), unit)
        first, described = 0.0, unit
        if unit == "epochs":  # They count from 1, unless there is an epoch 0.
            first = min(1.0, np.nanmin(values[self.staged]))
            described = f"epochs of {self._length:g} s, counted from {first:g}"
        elif unit == "samples":  # So do these, unless the stages begin at a whole second.
            begin = float(np.nanmin(values[self.staged])) * factor
            first = float(abs(begin - round(begin)) > factor / 2)
            described = f"samples at {1 / factor:g} Hz, counted from {first:g}"
        times = RowTimes((values - first) * factor, values, [timing], described)
        return self._with_durations(times, unit)

    def _unix_times(self, timing: Column, start: StartTime, per_second: float) -> RowTimes:
        onsets = (timing.numbers - np.nanmin(timing.numbers[self.staged])) / per_second
        unit = {1: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
        times = RowTimes(onsets, onsets, [timing], f"Unix times in {unit[per_second]}", start)
        return self._with_durations(times, unit[per_second])

    def _clock_times(self, timing: Column) -> RowTimes:
        dates = [c for c in self.columns if c.role == "date" and c is not timing][:1]
        onsets, start, dated = clock.from_stamps(timing.stamps, dates[0].cells if dates else None)
        title, first = words(timing.title), self._sample[timing].cells[0].lower()
        steps = np.diff(np.unique(onsets[self.staged]))
        if (
            _TWO_FIELDS.fullmatch(first)
            and len(steps) > 2
            and not (steps % (60 * self._length)).any()
        ):
            since = timing.stamps.times / 60
            since[self.staged] = np.unwrap(since[self.staged], period=3600)
            if np.median(np.diff(since[self.staged])) == self._length:  # a row for each epoch
                times = RowTimes(since, since, [timing], "minutes and seconds into the recording")
                return self._with_durations(times, "seconds")
            raise HypnotorchError(
                f"{self.name} does not say whether '{first}' under '{timing.label}' is hours and "
                "minutes, or minutes and seconds. Write its times as hh:mm:ss."
            )
        if clock.is_twelve_hour(timing.stamps.times[self.staged], onsets[self.staged]):
            raise HypnotorchError(
                f"{self.name}: the times under '{timing.label}' go back by about 12 hours, as on a "
                "12-hour clock. Add AM and PM to them, or write them on a 24-hour clock."
            )
        if start and re.search("elapsed|relative", title):
            onsets, start = onsets + start.seconds, None
        if start and re.search(r"\butc\b", title):
            start = start._replace(in_utc=True)
        is_clock = dated or re.search("clock|heure|uhr", title) or re.search(r"\s|t|m", first)
        unit = "clock times" if start else "times into the recording"
        times = RowTimes(
            onsets, onsets, [timing, *dates], unit, start, bool(start and not is_clock)
        )
        return self._with_durations(times, "clock")

    def _remove_thousands_marks(self, timing: Column) -> None:
        """Take "1,020" for 1020 if it follows 990: if only this puts the onsets in order."""

        def ungrouped(column: Column) -> Column:
            cells = [
                "".join(m.groups()) if (m := _GROUPED.fullmatch(c)) else c for c in column.cells
            ]
            return replace(column, cells=cells)

        sample = self._sample[timing]
        if (sample.steps < 0).any() and not (ungrouped(sample).steps < 0).any():
            for column in self.columns:
                column.numbers = ungrouped(column).numbers
                self._sample[column] = ungrouped(self._sample[column])

    def _with_durations(self, times: RowTimes, unit: str) -> RowTimes:
        """Take each row's duration from a column of them, or else from one of ends."""
        timing = times.columns[0]
        lengths, ends = self._length_columns(timing, unit)
        durations = np.full(len(times.onsets), np.nan)
        if lengths:
            durations = self._lengths(lengths, times, unit)
        if ends and np.isnan(durations[self.staged]).any():
            durations = np.where(np.isnan(durations), self._spans(timing, ends, unit), durations)
        else:
            ends = None
        if unit == "epochs" and self._sample[timing].rises(by=1):
            durations = np.where(durations > 0, durations, self._length)
        return times._replace(
            durations=durations, columns=[*times.columns, *filter(None, (lengths, ends))]
        )

    def _length_columns(self, timing: Column, unit: str) -> tuple[Column | None, Column | None]:
        lengths, ends = [], []
        for column in self.columns:
            sample = self._sample[column]
            if column is timing:
                continue
            # Without a header, the column after the onsets holds their ends or durations.
            follows = not column.title and column.position == timing.position + 1
            follows = follows and unit != "epochs" and (sample.is_numeric or sample.is_clock)
            moves = sample.rises() or (sample.is_clock and len(sample.counts) > 3)
            if follows and sample.is_numeric and unit != "clock":
                moves = bool(np.mean(sample.numbers > self._sample[timing].numbers) > 0.8)
            if column.role == "end" or (moves and (follows or column.role == "offset")):
                is_epoch = "epoch" in words(column.title) and _named_unit(column) != "seconds"
                if sample.is_clock == (unit == "clock") and (unit != "epochs" or is_epoch):
                    ends.append(column)
            elif (
                column.role == "duration"
                or follows
                or (words(column.title) == "seconds" and not moves)
            ):
                lengths.append(column)
        return next(iter(lengths), None), next(iter(ends), None)

    def _lengths(self, column: Column, times: RowTimes, unit: str) -> Seconds:
        timing = times.columns[0]
        if self._sample[column].is_clock:
            return self._checked(column, column.stamps.times)
        values = column.numbers
        if np.isnan(values[self.staged]).any():
            bare = {cell: re.sub(r"\s*(?:s|sec)$", "", cell, flags=re.I) for cell in column.counts}
            values = replace(column, cells=[bare[cell] for cell in column.cells]).numbers
            values = self._checked(
                column, np.where(np.isnan(column.numbers), values, column.numbers)
            )
        if named := _named_unit(column):
            return values * self._seconds_in(named, timing)

        def meets_the_next_row(factor: float) -> bool:
            misses = values[self._rows][:-1] * factor - np.diff(times.onsets[self._rows])
            return bool(len(misses) and np.mean(np.abs(misses) < 1) > 0.5)

        # Durations are in the onsets' unit where that fits, and else in seconds.
        factor = self._seconds_in("days" if unit == "clock" else unit, timing)
        shared = meets_the_next_row(factor) or (unit == "samples" and not meets_the_next_row(1))
        return values * factor if shared else values

    def _spans(self, timing: Column, ends: Column, unit: str) -> Seconds:
        if unit == "clock":
            stops = self._checked(ends, ends.stamps.times)
            return (stops - timing.stamps.times) % DAY_SECONDS
        stops = self._checked(ends, ends.numbers)
        if unit == "epochs":  # The last epoch of a stretch is part of it.
            return (stops - timing.numbers + 1) * self._length
        own = _named_unit(ends) if _named_unit(ends) != "epochs" else None
        spans = stops * self._seconds_in(own or unit, timing)
        spans = spans - timing.numbers * self._seconds_in(unit, timing)
        if unit == "seconds" and len(self._rows) > 1:  # 0 to 23 and 24 to 47 include their ends.
            gaps = np.diff(timing.numbers[self._rows]) - spans[self._rows][:-1]
            spans = spans + (np.mean(gaps == 1) > 0.8)
        return spans.round() % DAY_SECONDS if unit == "days" else spans

    def _checked(self, column: Column, values: Seconds) -> Seconds:
        for row in np.flatnonzero(np.isnan(values) & self.staged).tolist():
            if column.cells[row].lower() not in BLANKS:
                raise HypnotorchError(
                    f"{self.name} has '{column.cells[row][:40]}' under '{column.label}' "
                    f"(row {row + 1} of the table), which is no time. Correct that cell."
                )
        return values


def _named_unit(column: Column) -> str | None:
    title = words(column.title)
    return next((unit for unit, pattern in _UNIT_WORDS.items() if re.search(pattern, title)), None)
