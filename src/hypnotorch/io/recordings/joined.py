"""One night that an amplifier wrote as several files."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from typing_extensions import override

from hypnotorch.channels.matching import unique_labels
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import DAY_SECONDS
from hypnotorch.io import limits
from hypnotorch.notes import Note
from hypnotorch.recording import Event, Recording, Segment, Signal

_ROUNDING_SECONDS = 1.0  # An EDF header gives its start in whole seconds.
_LONGEST_PAUSE_HOURS = 12


def are_channel_files(parts: Sequence[Recording]) -> bool:
    """Whether the files begin together and each has other channels, as the ZMax headband's do."""
    labels = [channel.label for part in parts for channel in part.channels]
    together = all(part.start == parts[0].start and not part.gaps for part in parts)
    return together and len(set(labels)) == len(labels)


class ChannelFiles(Recording):
    """The channels of several files, for as long as all of them last."""

    def __init__(self, parts: Sequence[Recording]) -> None:
        self._owners = [(part, index) for part in parts for index in range(len(part.channels))]
        self._parts, self.start = parts, parts[0].start
        self.channels = [part.channels[index] for part, index in self._owners]
        self.files = [file for part in parts for file in part.files]
        self.name = str(self.files[0].parent) if self.files else parts[0].name
        self.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
        spans = [part.span for part in parts if part.channels]
        self.segments = [Segment(0.0, min(spans, default=0.0), 0.0)]
        if max(spans, default=0) - self.span > _ROUNDING_SECONDS:
            text = f"Its files differ in length, so only their first {self.span:,.0f} s are read."
            self.notes.append(Note("unequal_files", text))

    @override
    def read_stored(self, channel: int, first: int, stop: int) -> Signal:
        part, index = self._owners[channel]
        return part.read_stored(index, first, stop)

    @override
    def events(self) -> list[Event]:
        return sorted({e for part in self._parts for e in part.events()}, key=lambda e: e.onset)


class JoinedRecording(Recording):
    """The parts at their true times, with the channels that all of them have."""

    def __init__(self, parts: Sequence[Recording]) -> None:
        placed = _place(parts)
        self._onsets, self._parts = [onset for onset, _ in placed], [part for _, part in placed]
        self.name, self.start = parts[0].name, self._parts[0].start
        self.files = [file for part in parts for file in part.files]
        self.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
        self.simulated = any(part.simulated for part in parts)
        self._match_channels()
        self.segments, stored = [], 0.0
        for onset, part in placed:
            for own in part.segments:
                self.segments.append(
                    Segment(onset + own.onset, own.duration, stored + own.stored_at)
                )
            stored += part.stored_seconds
        limits.check_duration(self.name, self.span)

    @override
    def read_stored(self, channel: int, first: int, stop: int) -> Signal:
        sfreq, stored = self.channels[channel].sfreq, 0.0
        pieces = [np.empty(0, np.float32)]
        for part, index in zip(self._parts, self._indices[channel], strict=True):
            begin = round(stored * sfreq)
            stored += part.stored_seconds
            low, high = max(first, begin), min(stop, round(stored * sfreq))
            if low < high:
                pieces.append(part.read(index, low - begin, high - begin))
        return np.concatenate(pieces)

    @override
    def events(self) -> list[Event]:
        return [
            event._replace(onset=event.onset + onset)
            for onset, part in zip(self._onsets, self._parts, strict=True)
            for event in part.events()
        ]

    def _match_channels(self) -> None:
        keys = [
            [(label, c.sfreq) for label, c in zip(unique_labels(part), part.channels, strict=True)]
            for part in self._parts
        ]
        shared = [key for key in keys[0] if all(key in own for own in keys)]
        if not shared:
            raise HypnotorchError(
                f"{listing(part.name for part in self._parts)} share no channel of the same label "
                "and rate, so they cannot be joined. Score each by itself."
            )
        self._indices = [[own.index(key) for own in keys] for key in shared]
        self.channels = []
        for indices in self._indices:
            copies = [part.channels[i] for part, i in zip(self._parts, indices, strict=True)]
            self.channels.append(replace(copies[0], marked_bad=any(c.marked_bad for c in copies)))
        if lost := dict.fromkeys(key[0] for own in keys for key in own if key not in shared):
            self.notes.append(
                Note(
                    "channel_not_in_all_parts",
                    f"Not every part has {listing(lost)} at one rate, so none is read.",
                )
            )


def _place(parts: Sequence[Recording]) -> list[tuple[float, Recording]]:
    """Return the parts in order, each with its seconds since the earliest began."""
    dated = all(part.start and part.start.date for part in parts)
    times: list[float] = []
    for part in parts:
        if part.start is None:
            raise HypnotorchError(
                f"{part.name} has no start time, so it cannot be placed among the other parts. "
                "Export it again with its time, or score it by itself."
            )
        day = (part.start.date or datetime.date.min).toordinal() if dated else 0
        time = day * DAY_SECONDS + part.start.seconds
        if times and not dated:  # Without dates, a part begins within 12 hours of the one before.
            time = times[-1] + (time - times[-1] + DAY_SECONDS / 2) % DAY_SECONDS - DAY_SECONDS / 2
        times.append(time)
    order = sorted(range(len(parts)), key=times.__getitem__)
    onsets = {index: round(times[index] - times[order[0]], 4) for index in order}
    for earlier, later in pairwise(order):
        end = onsets[earlier] + parts[earlier].span
        pair, pause = f"{parts[earlier].name} and {parts[later].name}", onsets[later] - end
        if pause < -_ROUNDING_SECONDS:
            raise HypnotorchError(
                f"{pair} overlap by {-pause:,.0f} s, so they are not parts of one night. "
                "Check their start times, or score each by itself."
            )
        if pause > _LONGEST_PAUSE_HOURS * 3600:
            raise HypnotorchError(
                f"{pair} are {pause / 3600:,.0f} hours apart, so they are not parts of one night. "
                "Check their start times, or score each by itself."
            )
        onsets[later] = max(onsets[later], end)
    return [(onsets[index], parts[index]) for index in order]
