"""Recordings that MNE reads: FIF, BrainVision, EEGLAB and `Raw` objects."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from typing_extensions import override

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import DAY_SECONDS, StartTime, find_stretches
from hypnotorch.io import limits
from hypnotorch.notes import Note
from hypnotorch.recording import Channel, Event, Recording, Segment, Signal

_BLOCK_VALUES = 1 << 23  # MNE may load every channel of the span that it is asked for
_FIFF_VOLT = 107
_MOST_VOLTS = 0.05  # that a lead spans


class RawRecording(Recording):
    """An `mne.io.Raw`, given as an object or opened from a file."""

    def __init__(self, raw: Any, path: Path | None = None) -> None:
        self._raw = raw
        self.name, self.notes = str(path or "The Raw object"), []
        self.files = [Path(file) for file in (path, *raw.filenames) if file]
        sfreq = float(raw.info["sfreq"])
        limits.check_channel_count(self.name, len(raw.ch_names))
        limits.check_duration(self.name, raw.n_times / sfreq)
        # MNE calls every channel EEG unless told otherwise, so only other types say anything.
        stated = {"eeg": None, "eog": "eog", "emg": "emg"}
        self.channels = [
            Channel(
                label=info["ch_name"],
                sfreq=sfreq,
                unit="V" if info["unit"] == _FIFF_VOLT else "",
                kind=stated.get(kind, "other"),
                typed_eeg=kind == "eeg",
                marked_bad=info["ch_name"] in raw.info["bads"],
            )
            for info, kind in zip(raw.info["chs"], raw.get_channel_types(), strict=True)
        ]
        for index, kind in enumerate(raw.get_channel_types()):
            if kind == "misc" and not self.channels[index].unit and self._holds_volts(index):
                self.channels[index] = replace(self.channels[index], unit="V", unit_is_guessed=True)
        self.segments = self._find_segments(sfreq)
        self.start = None
        if (began := raw.info["meas_date"]) is not None:
            seconds = began.hour * 3600 + began.minute * 60 + began.second + began.microsecond / 1e6
            local = seconds + raw.first_time + _zone_seconds(raw.info.get("utc_offset"))
            days, rest = divmod(local, DAY_SECONDS)
            date = began.date().fromordinal(began.toordinal() + int(days))
            anonymous = began.date().isoformat() in ("1985-01-01", "2000-01-01")
            if seconds or not anonymous:
                self.start = StartTime(float(rest), None if anonymous else date)

    @classmethod
    def open(cls, path: Path) -> Self:
        """Open a file with the reader that MNE has for its extension."""
        import mne

        try:
            readers = {".set": mne.io.read_raw_eeglab, ".vhdr": mne.io.read_raw_brainvision}
            raw = readers.get(path.suffix.lower(), mne.io.read_raw_fif)(path, verbose="error")
        except Exception as error:  # MNE's readers raise all kinds on a damaged file.
            raise _unreadable(str(path), error) from error
        recording = cls(raw, path)
        if path.suffix.lower() == ".vhdr" and (markers := path.with_suffix(".vmrk")).exists():
            recording.files.append(markers)
        return recording

    @override
    def read_stored(self, channel: int, first: int, stop: int) -> Signal:
        stop = min(stop, self._raw.n_times)
        result = np.empty(max(stop - first, 0), np.float32)
        factor = 1e6 if self.channels[channel].unit == "V" else 1.0
        step = _BLOCK_VALUES // len(self.channels)
        for start in range(first, stop, step):
            try:
                block = self._raw.get_data([channel], start, min(start + step, stop), verbose=False)
            except Exception as error:
                raise _unreadable(self.name, error) from error
            result[start - first : start - first + step] = block[0] * factor
        return result

    @override
    def events(self) -> list[Event]:
        return [
            Event(round(a["onset"] - self._raw.first_time, 6), a["duration"], str(a["description"]))
            for a in self._raw.annotations
        ]

    def _holds_volts(self, channel: int) -> bool:
        """Whether a channel is too faint to be in µV. MNE drops the unit of a `misc` one."""
        count = self._raw.n_times
        excerpts = [
            self.read_stored(channel, first, first + 1000)
            for first in range(0, count, count // 5 + 1)
        ]
        return bool(0 < np.nan_to_num([np.ptp(x) for x in excerpts]).max() < _MOST_VOLTS)

    def _find_segments(self, sfreq: float) -> list[Segment]:
        recorded = np.ones(self._raw.n_times, bool)
        for onset, duration, text in self.events():
            if text.upper() == "BAD_ACQ_SKIP":  # how MNE marks a gap that it filled in
                first, stop = round(onset * sfreq), round((onset + (duration or 0)) * sfreq)
                recorded[max(first, 0) : max(stop, 0)] = False
            elif text.lower() in ("boundary", "bad boundary", "new segment/") and onset > 0:
                self.notes.append(
                    Note(
                        "joined_pieces",
                        f"Pieces were joined at {onset:,.0f} s. Any time between them is lost, "
                        "so later clock times may be early.",
                    )
                )
        return [
            Segment(first / sfreq, (stop - first) / sfreq, first / sfreq)
            for first, stop in find_stretches(recorded)
            if recorded[first]
        ]


def _zone_seconds(offset: str | None) -> int:
    """Return how far the local clock is ahead of UTC, given MNE's "+02:00" or "+0200"."""
    match = re.fullmatch(r"([+-]?)(\d\d?):?(\d\d)", (offset or "").strip())
    return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3]) * 60) if match else 0


def _unreadable(name: str, error: Exception) -> HypnotorchError:
    cause = " ".join(str(error).split()) or type(error).__name__
    return HypnotorchError(f"{name} cannot be read: {cause.rstrip('.')}. Copy or export it again.")
