"""A recording, whatever its file format: channels, true times and lazy reading."""

import hashlib
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import Start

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
    label: str
    sfreq: float
    unit: str
    kind: str | None = None  # "eeg", "eog", "emg" or "other", where the format states it


class Segment(NamedTuple):
    """A stretch without gaps, in seconds."""

    onset: float  # true time since the first sample
    duration: float
    stored_at: float  # position in the file's samples


class Event(NamedTuple):
    onset: float
    duration: float | None
    text: str


class Recording(ABC):
    """Holds no patient field, so that none can reach an output."""

    name: str  # as messages show it
    files: list[Path]
    channels: list[Channel]
    segments: list[Segment]
    start: Start | None
    notes: list[str]
    simulated: bool = False

    @abstractmethod
    def read(self, channel: int, first: int, stop: int) -> Signal:
        """Return stored samples `first:stop` of one channel at its own rate, in µV."""

    @abstractmethod
    def events(self) -> list[Event]:
        """Return the annotations, in seconds since the first sample."""

    @property
    def seconds(self) -> float:
        """The length of the signal, without gaps."""
        return round(sum(segment.duration for segment in self.segments), 6)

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
