"""Recordings in files of named arrays: HDF5, MATLAB, and the NPZ of other projects' scripts."""

import json
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import override

from hypnotorch.channels.matching import LOWEST_SFREQ
from hypnotorch.errors import HypnotorchError, first_line, listing
from hypnotorch.files import file_identity
from hypnotorch.hypnogram import STAGES
from hypnotorch.io import limits
from hypnotorch.io.recordings.arrays import CONTAINER_SUFFIXES, SampleOptions
from hypnotorch.naming import option
from hypnotorch.notes import Note
from hypnotorch.recording import Channel, Event, Recording, Segment, Signal, microvolts_per

_RATE = re.compile(r"fs|sfreq|srate|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
_LABELS = re.compile(r"labels?|ch(an(nel)?)?_?(names?|labels?)|channels", re.IGNORECASE)
_UNIT = re.compile(r"units?", re.IGNORECASE)
_FEWEST_SAMPLES = 3000
_MOST_CODES = 16  # An array with no more different values is a scoring.
_MOST_VOLTS = 0.05


class ContainerRecording(Recording):
    """Samples that are read when they are needed, so that a cohort holds no file open."""

    def __init__(
        self,
        path: Path,
        channels: Sequence[Channel],
        seconds: float,
        samples: Callable[[int, slice], NDArray[Any]],
        events: Sequence[Event] = (),
    ) -> None:
        self.name, self.files, self.notes, self.start = str(path), [path], [], None
        self.channels, self.segments = list(channels), [Segment(0.0, seconds, 0.0)]
        self._samples, self._events = samples, list(events)
        limits.check_channel_count(self.name, len(channels))
        limits.check_duration(self.name, seconds)
        for index, channel in enumerate(channels):  # These files often leave their unit out.
            middle = round(seconds * channel.sfreq / 2)
            excerpt = () if channel.unit else self.read_stored(index, middle, middle + 10_000)
            if len(excerpt) and 0 < np.ptp(np.nan_to_num(excerpt)) < _MOST_VOLTS:
                self.channels[index] = replace(channel, unit="V", unit_is_guessed=True)

    @override
    def read_stored(self, channel: int, first: int, stop: int) -> Signal:
        with _reading(self.files[0]):
            samples = np.asarray(self._samples(channel, slice(first, stop)), np.float32)
        return samples * np.float32(microvolts_per(self.channels[channel].unit) or 1)

    @override
    def events(self) -> list[Event]:
        return self._events


def open_container(path: Path, options: SampleOptions) -> ContainerRecording:
    """Open a file by its extension."""
    opener = {".npz": _open_npz, ".mat": _open_matlab}.get(path.suffix.lower(), _open_hdf5)
    with _reading(path):
        return opener(path, options)


def holds_samples(path: Path, options: SampleOptions) -> bool:
    """Whether a file has signals and a rate, and is no scoring, model or part of a WFDB record."""
    if path.suffix.lower() not in CONTAINER_SUFFIXES or path.with_suffix(".hea").exists():
        return False
    with suppress(HypnotorchError):
        return bool(open_container(path, options))
    return False


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except HypnotorchError:
        raise
    except Exception as error:  # NumPy, SciPy and h5py raise all kinds on a damaged file.
        raise HypnotorchError(
            f"{path} is damaged or cut off ({first_line(error)}). Copy or save it again."
        ) from error


def _stated(pattern: re.Pattern[str], *places: Mapping[str, Any]) -> Any:
    """Return the first value under a name of this kind."""
    return next((own[key] for own in places for key in own if pattern.fullmatch(key)), None)


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode() if isinstance(value, bytes) else str(value or "")).strip()


def _channel(path: Path, label: str, options: SampleOptions, *places: Mapping[str, Any]) -> Channel:
    stated = _stated(_RATE, *places, {"fs": options.sfreq})
    if stated is None:
        raise HypnotorchError(
            f"{path} does not say its sampling rate. Give it in Hz with {option('sfreq')}."
        )
    sfreq, unit = float(np.ravel(stated)[0]), _text(_stated(_UNIT, *places))
    if options.sfreq not in (None, sfreq):
        raise HypnotorchError(f"{path} says {sfreq:g} Hz, so leave out {option('sfreq')}.")
    if not 0 < sfreq < np.inf:
        raise HypnotorchError(f"{path} gives a sampling rate of {sfreq:g} Hz. Correct it.")
    return Channel(label, sfreq, options.unit or unit)


def _stage_events(path: Path, codes: NDArray[Any], seconds: float) -> list[Event]:
    names = {-1: "?", **dict(enumerate(STAGES))}
    if unknown := sorted(set(codes.tolist()) - set(names)):
        raise HypnotorchError(
            f"{path} has the stage codes {listing(unknown)}. Save 0 to 4 for W to R, or -1."
        )
    return [Event(i * seconds, seconds, f"Sleep stage {names[c]}") for i, c in enumerate(codes)]


def _open_hdf5(path: Path, options: SampleOptions) -> ContainerRecording:
    """Dreem keeps a dataset for each channel under `signals`, and U-Time under `channels`."""
    import h5py

    found: list[Any] = []
    with h5py.File(path, "r") as file:
        for group in sorted({"signals", "channels"} & set(file)):
            file[group].visititems(lambda _, item: found.append(item))
        found = [item for item in found if isinstance(item, h5py.Dataset) and item.ndim == 1]
        if not found:
            raise HypnotorchError(
                f"{path} has no dataset for each channel in a group 'signals' or 'channels'. "
                "Save the recording in that way, or as EDF."
            )
        described = {}
        with suppress(KeyError, TypeError, ValueError):
            described = {f"/{one['path']}": one for one in json.loads(file.attrs["description"])}
        names = [item.name for item in found]
        channels = [
            _channel(
                path,
                name.rpartition("/")[2],
                options,
                described.get(name, {}),
                item.attrs,
                item.parent.attrs,
                file.attrs,
            )
            for name, item in zip(names, found, strict=True)
        ]
        lengths = [
            len(item) / c.sfreq
            for item, c in zip(found, channels, strict=True)
            if c.sfreq >= LOWEST_SFREQ
        ]
        events = _stage_events(path, file["hypnogram"][()], 30) if "hypnogram" in file else []

    def samples(channel: int, span: slice) -> NDArray[Any]:
        with h5py.File(path, "r") as file:
            return np.asarray(file[names[channel]][span])

    return ContainerRecording(path, channels, min(lengths, default=0), samples, events)


def _arrays(path: Path) -> dict[str, Any]:
    return _load(path, repr(file_identity(path)))


@lru_cache(maxsize=8)  # one for each night that is prepared at once
def _load(path: Path, identity: str) -> dict[str, Any]:
    """Return a file's variables. These formats can only be read whole."""
    if path.suffix.lower() == ".npz":
        with np.load(path, allow_pickle=False) as file:  # Its other keys may be pickled.
            return {key: file[key] for key in ("x", "y", "fs", "ch_label") if key in file}
    from pymatreader import read_mat

    with warnings.catch_warnings(action="ignore"):  # about classes that it cannot convert
        variables = {k: v for k, v in read_mat(path, _matlab_names(path)).items() if k[0] != "_"}
    inner = [value for value in variables.values() if isinstance(value, dict)]
    return variables | (inner[0] if len(inner) == 1 else {})


def _matlab_names(path: Path) -> list[str]:
    """Return the variables, but for the gigabyte of masks in PhysioNet 2018's scorings."""
    import h5py
    from scipy.io import whosmat

    if not h5py.is_hdf5(path):
        return [name for name, _, _ in whosmat(path)]
    with h5py.File(path, "r") as file:
        names = [name for name in file if name[0] != "#" and f"{name}/sleep_stages" not in file]
    if not names:
        raise HypnotorchError(f"{path} holds a scoring and no signals. Give the recording itself.")
    return names


def _open_npz(path: Path, options: SampleOptions) -> ContainerRecording:
    arrays = _arrays(path)
    x, y = arrays.get("x", np.empty(0)), arrays.get("y")
    if (
        x.ndim < 2
        or x.size != x.shape[0] * x.shape[1]
        or (y is not None and y.shape != x.shape[:1])
    ):
        raise HypnotorchError(
            f"{path} does not hold one channel's epochs as 'x', with a stage for each as 'y'. "
            "Save the recording in that way, or as EDF."
        )
    label = _text(arrays.get("ch_label")) or "EEG"
    channel = replace(_channel(path, label, options, arrays), unit=options.unit or "uV")
    recording = ContainerRecording(
        path,
        [channel],
        x.size / channel.sfreq,
        lambda _, span: _arrays(path)["x"].reshape(-1)[span],
        () if y is None else _stage_events(path, y, x.shape[1] / channel.sfreq),
    )
    text = "Its script may have cut out epochs, so neighbours need not be adjacent in time."
    recording.notes.append(Note("cut_epochs", text))
    return recording


def _open_matlab(path: Path, options: SampleOptions) -> ContainerRecording:
    """A channel is a variable, or a row of a matrix with a list of labels beside it."""

    def rows() -> list[tuple[str, NDArray[Any]]]:
        variables = _arrays(path)
        found: list[tuple[str, NDArray[Any]]] = []
        labels = list(map(_text, np.ravel(_stated(_LABELS, variables))))
        for name, value in variables.items():
            if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and 0 < value.ndim < 3:
                own = np.atleast_2d(value.T if value.shape[0] > value.shape[-1] else value)
                if own.shape[1] >= _FEWEST_SAMPLES and _is_signal(own):
                    numbered = [f"{name}{n + 1 if len(own) > 1 else ''}" for n in range(len(own))]
                    found += zip(numbered, own, strict=True)
        named = len(labels) == len(found) and all(labels)
        return [(labels[i] if named else name, row) for i, (name, row) in enumerate(found)]

    found = rows()
    if not found:
        raise HypnotorchError(f"{path} holds no array of samples. Give the recording itself.")
    if len(lengths := {len(row) for _, row in found}) > 1:
        raise HypnotorchError(
            f"{path} has signals of {listing(sorted(lengths))} samples. Save them at one rate."
        )
    channels = [
        replace(_channel(path, name, options, _arrays(path)), typed_eeg=True) for name, _ in found
    ]
    seconds = lengths.pop() / channels[0].sfreq
    return ContainerRecording(path, channels, seconds, lambda index, span: rows()[index][1][span])


def _is_signal(rows: NDArray[Any]) -> bool:
    """Tell samples from stages, which have few values, and from times, which only rise."""
    some = rows[:, :: rows.shape[1] // 5000 + 1]
    return len(np.unique(some)) > _MOST_CODES and bool((some[:, 1:] < some[:, :-1]).any())
