"""Recordings that are bare samples: NumPy arrays and `.npy` files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import override

from hypnotorch.channels.matching import LOWEST_SFREQ
from hypnotorch.errors import HypnotorchError, counted
from hypnotorch.hypnogram import StartTime
from hypnotorch.io import limits
from hypnotorch.naming import option
from hypnotorch.recording import (
    Channel,
    Event,
    Recording,
    Segment,
    Signal,
    microvolts_per,
)

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
CONTAINER_SUFFIXES = (".h5", ".hdf5", ".mat", ".npz")

_HIGHEST_SFREQ = 100_000


@dataclass(frozen=True)
class SampleOptions:
    """What an array or a table of samples may not say of itself."""

    sfreq: float | None = None
    unit: str | None = None  # None is µV
    labels: tuple[str, ...] = ()  # of an array's rows

    def __post_init__(self) -> None:
        if self.sfreq is not None and not LOWEST_SFREQ <= self.sfreq <= _HIGHEST_SFREQ:
            raise HypnotorchError(
                f"{option('sfreq')} is {self.sfreq:g}, but must lie between {LOWEST_SFREQ:g} and "
                f"{_HIGHEST_SFREQ:,} Hz."
            )
        if self.unit is not None and microvolts_per(self.unit) is None:
            raise HypnotorchError(f"{option('unit')} is '{self.unit}', but must be V, mV or uV.")

    def check_applies(self, sources: Sequence[Any]) -> None:
        """Refuse a rate or a unit if all of these paths or objects state their own."""
        paths = [source for source in sources if isinstance(source, Path)]
        bare = (".npy", *CONTAINER_SUFFIXES, *TABLE_SUFFIXES)
        takers = [path for path in paths if path.suffix.lower() in bare]
        takers += [source for source in sources if hasattr(source, "__array__")]
        for name, value in (("sfreq", self.sfreq), ("unit", self.unit)):
            if value is not None and not takers:
                raise HypnotorchError(
                    f"{option(name)} is for arrays and tables of samples. Other formats "
                    "state their own, so leave it out."
                )


class ArrayRecording(Recording):
    """Samples in memory, as `(channels, samples)`. NaN stands for a lost sample."""

    def __init__(
        self,
        data: NDArray[Any],
        channels: list[Channel],
        path: Path | None = None,
        start: StartTime | None = None,
        segments: list[Segment] | None = None,
    ) -> None:
        self._data, self.channels, self.start = data, channels, start
        self.name, self.notes = str(path or "The array"), []
        self.files = [path] if path else []
        self.segments = segments or [Segment(0.0, data.shape[1] / channels[0].sfreq, 0.0)]
        limits.check_channel_count(self.name, len(channels))
        limits.check_duration(self.name, self.span)

    @override
    def read_stored(self, channel: int, first: int, stop: int) -> Signal:
        factor = microvolts_per(self.channels[channel].unit) or 1.0
        stored = self._data[channel, first:stop]
        if stored.dtype == np.float16:  # In µV its values could overflow.
            stored = stored.astype(np.float32)
        return (stored * factor).astype(np.float32, copy=False)

    @override
    def events(self) -> list[Event]:
        return []


def from_array(array: Any, options: SampleOptions, path: Path | None = None) -> ArrayRecording:
    """Return the recording of `(channels, samples)`, of its transpose, or of one channel."""
    name, data = str(path or "The array"), np.atleast_2d(array)
    if data.ndim != 2 or data.dtype.kind not in "iuf" or not data.size:
        raise HypnotorchError(
            f"{name} holds {data.dtype} values in the shape {data.shape}. "
            "Give real numbers as (channels, samples)."
        )
    if options.sfreq is None:
        raise HypnotorchError(
            f"{name} does not say its sampling rate. Give it in Hz with {option('sfreq')}."
        )
    if len(data) > data.shape[1]:
        data = data.T
    labels: Sequence[str] = options.labels or [f"ch{row + 1}" for row in range(len(data))]
    if len(labels) != len(data):
        raise HypnotorchError(
            f"{name} has {counted(len(data), 'channel')}, but {option('channels')} names "
            f"{len(labels)}. Give a label for each, in order."
        )
    unit = options.unit or "uV"
    channels = [Channel(label, options.sfreq, unit, typed_eeg=True) for label in labels]
    recording = ArrayRecording(data, channels, path)
    recording.labelled_by_user = bool(options.labels)
    return recording


def read_npy(path: Path, options: SampleOptions) -> ArrayRecording:
    """Open a `.npy` file of samples, without loading it whole."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise HypnotorchError(
            f"{path} is no array of numbers ({error}). Save it again with numpy.save."
        ) from error
    return from_array(array, options, path)
