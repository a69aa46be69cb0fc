"""A recording, whatever its file format: channels, true times and lazy reading."""

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import StartTime

Signal = NDArray[np.float32]

SCORER_MARK = "hypnotorch"  # the equipment code in hypnograms that we write
SIMULATOR_MARK = "hypnotorch-simulator"  # the equipment code in simulated files

# Micro as typed, in Unicode, and as other code pages leave it when read as Latin-1.
_MICRO = "u|µ|μ|micro|mikro|mc|\x83\xca|\xa6\xcc|æ|âµ|î¼|\\?|\ufffd"
_PREFIXES = {_MICRO: 1.0, "m|milli": 1e3, "n|nano": 1e-3, "": 1e6}


def microvolts_per(unit: str) -> float | None:
    """Return how many µV one `unit` is, or None if it is no voltage."""
    for prefix, factor in _PREFIXES.items():
        if re.fullmatch(rf"\[?(?:{prefix}) ?v(?:olts?|olt?|o)?\]?", unit.strip(), re.IGNORECASE):
            return factor
    return None


@dataclass(frozen=True)
class Channel:
    """One stored signal of a recording."""

    label: str
    sfreq: float
    unit: str
    kind: str | None = None  # "eeg", "eog", "emg" or "other"; None leaves it to the label
    typed_eeg: bool = False  # The file calls it EEG, as MNE does every channel by default.
    marked_bad: bool = False  # by MNE's `bads` or BIDS's `status`
    sensor: str = ""  # EDF's transducer type
    unit_is_guessed: bool = False
    site: str | None = None  # its electrode, where the label does not name one
    mean_of: tuple[int, ...] = ()  # for a computed reference, the channels that it averages


class Segment(NamedTuple):
    """A stretch without gaps, in seconds."""

    onset: float  # true time since the first sample
    duration: float
    stored_at: float  # position in the file's samples


class Event(NamedTuple):
    """An annotation, in seconds since the first sample."""

    onset: float
    duration: float | None
    text: str


class Recording(ABC):
    """The signals of one night. It holds no patient field, so that none can reach an output."""

    name: str  # as messages show it
    files: list[Path]
    channels: list[Channel]
    segments: list[Segment]
    start: StartTime | None
    notes: list[str]
    simulated: bool = False
    is_cut_off: bool = False
    labelled_by_user: bool = False  # as the rows of an array are
    may_lose_samples: bool = True  # whether its format can hold NaN

    @abstractmethod
    def read_stored(self, channel: int, first: int, stop: int) -> Signal:
        """Return samples `first:stop` of a channel in the file. Each format implements this."""

    def read(self, channel: int, first: int, stop: int) -> Signal:
        """Return stored samples `first:stop` of one channel at its own rate, in µV."""
        members = self.channels[channel].mean_of
        if not members:
            return self.read_stored(channel, first, stop)
        if channel not in self._means:
            count = round(self.stored_seconds * self.channels[channel].sfreq)
            total = self.read_stored(members[0], 0, count)
            for member in members[1:]:
                total += self.read_stored(member, 0, count)
            self._means[channel] = total / np.float32(len(members))
        return self._means[channel][first:stop].copy()

    def read_true_time(self, channel: int, first: int, stop: int, origin: float = 0.0) -> Signal:
        """Return samples `first:stop`, counted from `origin` seconds, with NaN in any gap."""
        sfreq = self.channels[channel].sfreq
        result = np.full(stop - first, np.nan, np.float32)
        for onset, duration, stored_at in self.segments:
            begin = round((onset - origin) * sfreq)
            low, high = max(first, begin), min(stop, begin + round(duration * sfreq))
            if low < high:
                shift = round(stored_at * sfreq) - begin
                samples = self.read(channel, low + shift, high + shift)
                result[low - first : low - first + len(samples)] = samples
        return result

    def add_mean(self, label: str, members: Sequence[int]) -> int:
        """Add the mean of some channels as a further one, and return its index."""
        rates = {self.channels[member].sfreq for member in members}
        if len(rates) > 1:
            raise HypnotorchError(
                f"{self.name} holds the channels of the reference '{label}' at different rates. "
                "Choose one of them as the reference."
            )
        mean = Channel(label, rates.pop(), "uV", kind="other", mean_of=tuple(members))
        if mean not in self.channels:
            self.channels.append(mean)
        return self.channels.index(mean)

    @cached_property
    def _means(self) -> dict[int, Signal]:
        return {}

    @abstractmethod
    def events(self) -> list[Event]:
        """Return the annotations, in seconds since the first sample."""

    @property
    def seconds(self) -> float:
        """The length of the signal, without gaps."""
        return round(sum(segment.duration for segment in self.segments), 6)

    @property
    def stored_seconds(self) -> float:
        """The length of what the file stores, which can include gaps that were filled in."""
        return max((stored_at + duration for _, duration, stored_at in self.segments), default=0.0)

    @property
    def span(self) -> float:
        """Seconds from the first sample to the last, gaps included."""
        last = self.segments[-1] if self.segments else Segment(0, 0, 0)
        return round(last.onset + last.duration, 6)

    @property
    def gaps(self) -> list[tuple[float, float]]:
        """The onset and duration of each gap."""
        ends = [(a.onset + a.duration, b.onset) for a, b in pairwise(self.segments)]
        return [(round(end, 6), round(resumed - end, 6)) for end, resumed in ends if resumed > end]

    def digest(self) -> str:
        """Return a digest that is the same under any name, and whichever leads are read."""
        digest = hashlib.sha256()
        for index, channel in enumerate(self.channels):
            count = 0 if channel.mean_of else int(self.seconds * channel.sfreq)
            for first in range(0, count, max(count // 8, 1)):
                with suppress(HypnotorchError):  # A damaged channel that is not read stops nothing.
                    digest.update(self.read(index, first, min(first + 500, count)).tobytes())
        return digest.hexdigest()

    def fingerprint(self, channel: int) -> str | None:
        """Return a digest of some samples, which recognises a night under another name."""
        n_samples = int(self.seconds * self.channels[channel].sfreq)
        try:
            excerpt = self.read(channel, n_samples // 2, min(n_samples // 2 + 10_000, n_samples))
        except HypnotorchError:  # A damaged channel that no model reads stops nothing.
            return None
        if len(np.unique(excerpt)) < 20:  # too plain to tell nights apart
            return None
        return hashlib.sha256(excerpt.tobytes()).hexdigest()[:16]


def bridge_holes(signal: Signal) -> Signal:
    """Return the signal with each run of NaN or infinity filled from both of its sides.

    The samples before a hole are mirrored into it, and fade into the mirror image of those
    after it. A straight line would have no power, which looks like a dead lead to a network.
    """
    lost = ~np.isfinite(signal)
    if lost.all():
        return np.zeros_like(signal)
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
    before, after = edges[::2] - 1, edges[1::2]
    last = len(signal) - 1
    holes = np.flatnonzero(lost)
    if not len(holes):
        return signal
    # Straight lines come first, since a mirror image can reach into another hole.
    rims = np.union1d(before[before >= 0], after[after <= last])
    filled = signal.copy()
    filled[holes] = np.interp(holes, rims, signal[rims])
    lengths = after - before - 1
    before, after = np.repeat(before, lengths), np.repeat(after, lengths)
    weight = (holes - before) / (after - before)
    weight[before < 0], weight[after > last] = 1, 0
    onward = filled[np.clip(2 * before - holes, 0, last)]
    backward = filled[np.clip(2 * after - holes, 0, last)]
    filled[holes] = (1 - weight) * onward + weight * backward
    return filled
