"""PhysioNet's WFDB records and their annotation files, read with the `wfdb` package."""

import glob
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from typing_extensions import override

from hypnotorch.errors import HypnotorchError, first_line, require_extra
from hypnotorch.hypnogram import StartTime
from hypnotorch.io import limits
from hypnotorch.recording import Channel, Event, Recording, Segment, Signal, microvolts_per

ANNOTATION_SUFFIXES = (".st", ".arousal")

_STAGES = {word: f"Sleep stage {word}" for word in ("W", "R", "N1", "N2", "N3", *"1234")}
_STAGES |= dict.fromkeys(("MT", "M"), "Movement time")


@contextmanager
def _reading(path: Path) -> Iterator[tuple[Any, str]]:
    """Yield the package, and the record's name in a form that it cannot take for a URL."""
    require_extra("wfdb", "wfdb", f"{path.name} is a WFDB file, which")
    import wfdb

    try:
        yield wfdb, str(path.absolute().with_suffix(""))
    except Exception as error:  # It raises all kinds on a damaged file.
        raise HypnotorchError(
            f"{path} is not a readable WFDB file ({first_line(error)}). Copy the record again."
        ) from error


class WfdbRecord(Recording):
    """A record, opened by its `.hea` header."""

    def __init__(self, path: Path) -> None:
        with _reading(path) as (wfdb, name):
            self._name = self._with_whole_year(path) or name
            header = wfdb.rdheader(self._name)
            self.files = [path, *map(path.with_name, dict.fromkeys(header.file_name))]
            self._per_frame, self._n_frames = header.samps_per_frame, int(header.sig_len)
            described = zip(header.sig_name, self._per_frame, header.units, strict=True)
            self.channels = [Channel(x or "", float(header.fs * n), u) for x, n, u in described]
        self.name, self.notes = str(path), []
        if absent := [file for file in self.files if not file.is_file()]:
            raise HypnotorchError(f"{path} describes {absent[0].name}. Put that beside it.")
        self.frames_per_second = float(header.fs)
        self.segments = [Segment(0.0, self._n_frames / header.fs, 0.0)]
        limits.check_duration(self.name, self.span)
        self.start = None
        if (time := header.base_time) is not None:
            self.start = StartTime(
                time.hour * 3600 + time.minute * 60 + time.second, header.base_date
            )

    @override
    def read_stored(self, channel: int, first: int, stop: int) -> Signal:
        size = self._per_frame[channel]
        begin, end = first // size, min(-(-stop // size), self._n_frames)
        if begin >= end:
            return np.empty(0, np.float32)
        with _reading(self.files[0]) as (wfdb, _):
            part = wfdb.rdrecord(
                self._name, begin, end, [channel], smooth_frames=False, return_res=32
            )
        factor = microvolts_per(self.channels[channel].unit) or 1.0
        samples = part.e_p_signal[0][first - begin * size : stop - begin * size]
        return np.asarray(samples * factor, np.float32)

    @override
    def events(self) -> list[Event]:
        return []

    def _with_whole_year(self, path: Path) -> str | None:
        """Return a stand-in for a header with a date like 20/7/89, which `wfdb` refuses."""
        text = path.read_text(encoding="latin-1")
        if not (date := re.search(r" \d\d?/\d\d?/(\d\d)(?=\s*\n)", text)):
            return None
        self._scratch = TemporaryDirectory()
        header = Path(self._scratch.name, path.name)
        century = "19" if date[1] >= "69" else "20"
        header.write_text(text[: date.start(1)] + century + text[date.start(1) :], "latin-1")
        for file in path.absolute().parent.glob(f"{glob.escape(path.stem)}*.[dm]at"):
            try:
                header.with_name(file.name).symlink_to(file)
            except OSError:  # Windows may allow no links.
                shutil.copy(file, header.parent)
        return str(header.with_suffix(""))


class WfdbAnnotations(Recording):
    """An annotation file, as a recording without channels. A note's first word is its stage."""

    def __init__(self, path: Path) -> None:
        self.name, self.files, self.notes, self.start = str(path), [path], [], None
        self.channels, self.segments = [], []
        with _reading(path) as (wfdb, name):
            found = wfdb.rdann(name, path.suffix[1:])
        header = path.with_suffix(".hea")
        record = WfdbRecord(header) if header.exists() and not found.fs else None
        sfreq = record.frames_per_second if record else found.fs
        if not sfreq:
            raise HypnotorchError(
                f"{path} counts samples at an unknown rate. Put {path.stem}.hea beside it."
            )
        self.is_cut_off = not path.read_bytes().endswith(b"\0\0")  # the mark of the end
        self._events = []
        for sample, note in zip(found.sample.tolist(), found.aux_note, strict=True):
            word, seconds = next(iter(note.strip("\0").split()), ""), sample / sfreq
            # Sample 0 is kept for definitions, so a first stage stands at sample 1.
            onset = round(seconds) if abs(seconds - round(seconds)) < 1.5 / sfreq else seconds
            if word and not set(word) & set("()"):  # Brackets open and close events.
                self._events.append(Event(onset, None, _STAGES.get(word, word)))
        if path.suffix == ".arousal" and header.exists():  # It marks only the changes of stage.
            ends = [
                *(event.onset for event in self._events[1:]),
                WfdbRecord(header).span // 30 * 30,
            ]
            self._events = [
                event._replace(duration=max(end - event.onset, 0))
                for event, end in zip(self._events, ends, strict=False)
            ]

    @override
    def read_stored(self, channel: int, first: int, stop: int) -> Signal:
        raise IndexError(channel)

    @override
    def events(self) -> list[Event]:
        return self._events
