"""Reading EDF, EDF+ and BDF.

edfio writes our files, and the tests hold this reader to it. It cannot do the reading: it
loads a BDF whole, keeps the onsets of EDF+D records private and rejects Latin-1 annotations.
"""

import datetime
import math
import re
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from typing_extensions import override

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import DAY_SECONDS, StartTime
from hypnotorch.io import limits
from hypnotorch.notes import Note
from hypnotorch.recording import (
    SIMULATOR_MARK,
    Channel,
    Event,
    Recording,
    Segment,
    Signal,
    microvolts_per,
)

_FIELD_WIDTHS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "samples per record": 8,
}
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d*\.?\d*))?\x14(.*)", re.DOTALL)
_ANONYMOUS_DATE = datetime.date(1985, 1, 1)
_BLOCK_BYTES = 1 << 25  # how much of the file is mapped at once


def is_edf(head: bytes) -> bool:
    """Tell from the first 256 bytes. A list of stages can begin with "0" too."""
    return head.startswith(b"\xffBIOSEMI") or bool(re.match(rb"0[ \0]{7}[^\n\r]*\Z", head[:88]))


def _text(raw: bytes) -> str:
    raw = raw.replace(b"\0", b" ").strip()
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


class _Column(NamedTuple):
    """Where one signal lies in each record, and its header fields."""

    offset: int  # bytes
    n_samples: int
    fields: dict[str, str]


class EdfRecording(Recording):
    """An EDF, EDF+ or BDF file."""

    may_lose_samples = False

    def __init__(self, path: Path) -> None:
        self.name, self.files, self.notes = str(path), [path], []
        head = limits.first_bytes(path, 256)
        if not is_edf(head):
            raise self._damaged("it does not begin as an EDF or BDF file does")
        if len(head) < 256:
            raise self._damaged("its header is cut off")
        self._width = 3 if head[0] == 0xFF else 2
        self.simulated = SIMULATOR_MARK.encode() in head[88:168]
        self._record_seconds = self._number(_text(head[244:252]), "record duration")
        columns = self._read_columns(int(self._number(_text(head[252:256]), "channel count")))
        stated = _text(head[184:192])
        if stated.isdigit() and int(stated) != self._header_bytes:
            raise self._damaged(
                f"its header claims {stated} bytes, but {len(columns)} channels "
                f"take {self._header_bytes}"
            )
        self._annotations = [c for c in columns if c.fields["label"].endswith("DF Annotations")]
        self._signals = [c for c in columns if c not in self._annotations and c.n_samples]
        if self._signals and self._record_seconds <= 0:
            raise self._damaged(f"its records last {self._record_seconds:g} s")
        self._n_records = self._count_records(int(self._number(_text(head[236:244]), "length")))
        self.channels = [
            Channel(
                c.fields["label"],
                round(c.n_samples / self._record_seconds, 9),
                c.fields["unit"],
                sensor=c.fields["transducer"],
            )
            for c in self._signals
        ]
        limits.check_duration(
            self.name, self._n_records * self._record_seconds * bool(self._signals)
        )
        self.segments = self._find_segments(discontinuous=head[193:197] == b"DF+D")
        limits.check_duration(self.name, self.span)
        self.start = self._read_start(_text(head[168:176]), _text(head[176:184]))

    @override
    def read_stored(self, channel: int, first: int, stop: int) -> Signal:
        column = self._signals[channel]
        calibration = self._calibration(column)
        if calibration is None:
            raise self._damaged(f"channel '{column.fields['label']}' has no usable range")
        skipped = first // column.n_samples
        raw = self._bytes(column, skipped, -(-stop // column.n_samples))
        if self._width == 2:
            digital = raw.view("<i2").ravel()
        else:  # Into the top three bytes of an int32, so that the shift keeps the sign.
            wide = np.zeros((raw.size // 3, 4), np.uint8)
            wide[:, 1:] = raw.reshape(-1, 3)
            digital = wide.view("<i4").ravel() >> 8
        lead = first - skipped * column.n_samples
        samples = digital[lead : lead + stop - first].astype(np.float32)
        gain, offset = calibration
        samples *= gain
        samples += offset
        return samples

    @override
    def events(self) -> list[Event]:
        return [
            event._replace(onset=round(event.onset - self._first_onset, 6))
            for column in self._annotations
            for record in self._bytes(column, 0, self._n_records)
            for event in _parse_annotations(record.tobytes())
            if event.text
        ]

    def _damaged(self, cause: str) -> HypnotorchError:
        return HypnotorchError(f"{self.name} cannot be read: {cause}. Copy or export it again.")

    def _number(self, text: str, field: str) -> float:
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not abs(value) < 1e12:
            raise self._damaged(f"the {field} in its header is {text!r}, which is no usable number")
        return value

    def _read_columns(self, count: int) -> list[_Column]:
        limits.check_channel_count(self.name, count)
        if count < 1:
            raise self._damaged(f"its header gives {count} channels")
        self._header_bytes = 256 * (count + 1)
        header = limits.first_bytes(self.files[0], self._header_bytes)
        if len(header) < self._header_bytes:
            raise self._damaged(f"its header is cut off before all {count} channels are described")
        fields: list[dict[str, str]] = [{} for _ in range(count)]
        position = 256
        for name, width in _FIELD_WIDTHS.items():
            for signal in fields:
                signal[name] = _text(header[position : position + width])
                position += width
        columns, self._record_bytes = [], 0
        for signal in fields:
            n_samples = int(self._number(signal["samples per record"], "sample count"))
            if n_samples < 0:
                raise self._damaged(f"channel '{signal['label']}' has {n_samples} samples a record")
            columns.append(_Column(self._record_bytes, n_samples, signal))
            self._record_bytes += n_samples * self._width
        if not self._record_bytes:
            raise self._damaged("its records hold no samples")
        return columns

    def _count_records(self, claimed: int) -> int:
        """Trust the file's size over its header, which a crashed recorder never updates."""
        body = self.files[0].stat().st_size - self._header_bytes
        held, rest = divmod(body, self._record_bytes)
        if 0 < claimed < held:
            self.notes.append(
                Note(
                    "extra_records",
                    f"The file holds {held:,} records, and its header counts {claimed:,}: "
                    "the rest is left out.",
                )
            )
            return claimed
        self.is_cut_off = claimed > held or bool(rest and claimed != held)
        if claimed > held:
            self.notes.append(
                Note(
                    "cut_off",
                    f"The file is cut off: its header claims {claimed:,} records, and it holds "
                    f"{held:,} whole ones. Only those are read.",
                )
            )
        elif self.is_cut_off:
            self.notes.append("The last record is cut off, and is left out.")
        return held

    def _calibration(self, column: _Column) -> tuple[float, float] | None:
        """Return the gain and offset that turn stored integers into µV."""
        try:
            low, high, bottom, top = (
                self._number(column.fields[f"{scale} {end}"], "range")
                for scale in ("physical", "digital")
                for end in ("minimum", "maximum")
            )
        except HypnotorchError:  # Only matters if this channel is read.
            return None
        if low == high or abs(top - bottom) < 1:
            return None
        factor = microvolts_per(column.fields["unit"]) or 1.0
        gain = (high - low) / (top - bottom)
        return gain * factor, (low - bottom * gain) * factor

    def _bytes(self, column: _Column, first: int, stop: int) -> NDArray[np.uint8]:
        """Return one signal's bytes in records `first:stop`, a row for each record."""
        stop = min(stop, self._n_records)
        size = column.n_samples * self._width
        result = np.empty((max(stop - first, 0), size), np.uint8)
        step = max(_BLOCK_BYTES // self._record_bytes, 1)
        for start in range(first, stop, step):
            rows = result[start - first : start - first + step]
            block = np.memmap(
                self.files[0],
                mode="r",
                offset=self._header_bytes + start * self._record_bytes,
                shape=(len(rows), self._record_bytes),
            )
            rows[:] = block[:, column.offset : column.offset + size]
        return result

    def _record_onsets(self, first: int, stop: int) -> list[float | None]:
        if not self._annotations:
            return []
        records = self._bytes(self._annotations[0], first, stop)
        found = (re.match(rb"[+-]\d+\.?\d*(?=\x14\x14)", record.tobytes()) for record in records)
        return [float(match[0]) if match else None for match in found]

    @cached_property
    def _first_onset(self) -> float:
        """Seconds from the header's start time to the first sample."""
        onset = next(iter(self._record_onsets(0, 1)), None) if self._signals else None
        limits.check_duration(self.name, abs(onset or 0.0))
        return onset or 0.0

    def _find_segments(self, discontinuous: bool) -> list[Segment]:
        count, length = self._n_records, self._record_seconds
        if not self._signals or not count:
            return []
        last = self._record_onsets(count - 1, count)
        if not discontinuous and last == [self._first_onset + (count - 1) * length]:
            return [Segment(0.0, count * length, 0.0)]
        stamps = self._record_onsets(0, count)
        if not stamps or None in stamps:
            if discontinuous:
                raise self._damaged("it is marked as having gaps, but its records have no times")
            return [Segment(0.0, count * length, 0.0)]
        # Files marked continuous are checked too: some exporters leave gaps in them.
        onsets = np.array(stamps, dtype=float) - self._first_onset
        pauses = np.diff(onsets) - length
        slack = min(length / 2, 0.002 if discontinuous else 0.5)  # rounding in the stamps
        if (pauses < -slack).any():
            if discontinuous:
                raise self._damaged("its records overlap or go back in time")
            self.notes.append("The records' own times go backwards, and are ignored.")
            return [Segment(0.0, count * length, 0.0)]
        edges = [0, *(np.flatnonzero(pauses > slack) + 1).tolist(), count]
        return [
            Segment(float(onsets[first]), (stop - first) * length, first * length)
            for first, stop in pairwise(edges)
        ]

    def _read_start(self, date_text: str, time_text: str) -> StartTime | None:
        try:
            hour, minute, second = map(int, re.findall(r"\d+", time_text))
            time = datetime.time(hour, minute, second)
        except ValueError:
            self.notes.append(
                Note(
                    "invalid_start",
                    f"The start time {time_text!r} is invalid, so clock times are unknown.",
                )
            )
            return None
        date: datetime.date | None
        try:
            day, month, year = map(int, re.findall(r"\d+", date_text))
            date = datetime.date(year + (1900 if year >= 85 else 2000), month, day)
        except ValueError:
            date = None
        seconds = time.hour * 3600 + time.minute * 60 + time.second
        if date in (None, _ANONYMOUS_DATE):
            # Midnight without a date is what writers put when they know neither.
            return StartTime((seconds + self._first_onset) % DAY_SECONDS) if seconds else None
        days, rest = divmod(seconds + self._first_onset, DAY_SECONDS)
        return StartTime(rest, date + datetime.timedelta(days) if date else None)


def _parse_annotations(record: bytes) -> list[Event]:
    events = []
    for entry in record.rstrip(b"\0").split(b"\0"):
        if match := _ANNOTATION.match(entry):
            duration = float(match[2]) if match[2] and match[2] != b"." else None
            events += [Event(float(match[1]), duration, _text(t)) for t in match[3].split(b"\x14")]
    return events
