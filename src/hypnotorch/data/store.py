"""One HDF5 file of windows for each recording and preprocessing."""

import hashlib
import json
import logging
import os
import re
import sys
import weakref
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from hypnotorch.errors import HypnotorchError
from hypnotorch.files import atomic, check_version, identity, lock, write_json
from hypnotorch.hypnogram import Hypnogram, Stages
from hypnotorch.io.recordings.channels import Derivation
from hypnotorch.io.recordings.measures import Measures, Terms, measure
from hypnotorch.io.recordings.recording import Recording, Signal
from hypnotorch.preprocessing import Mask, Preprocessing, preprocess

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_METHOD_VERSION = 1  # Raise it when preprocessing gives other numbers: it is part of the key.


@dataclass(frozen=True)
class StoredNight:
    """A stored night's small arrays, and where its windows are. It holds no open file."""

    path: Path
    origin: float  # seconds from the start of the recording to the first window
    stages: Stages
    usable: Mask  # recorded, and not flat on every channel
    shape: tuple[int, int, int]  # epochs, channels, samples
    removed: list[float]  # EOG correlations of the components that ICA removed
    offset: int  # of the windows in the file

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, epochs: slice) -> Signal:
        first, stop, _ = epochs.indices(len(self))
        windows = np.empty((stop - first, *self.shape[1:]), "<f4")
        with self.open() as file:
            self.read_into(file, first, windows)
        return windows

    def open(self) -> BinaryIO:
        return self.path.open("rb", buffering=0)

    def read_into(self, file: BinaryIO, first: int, target: Signal) -> None:
        """Fill `target` from epoch `first` on.

        The windows are one contiguous block, so a plain read gets them without h5py's
        cost for each call, and without handles that a forked worker could inherit.
        """
        file.seek(self.offset + 4 * first * self.shape[1] * self.shape[2])
        rest = target.data.cast("B")
        while len(rest):
            count = file.readinto(rest)  # type: ignore[attr-defined]
            if not count:
                raise HypnotorchError(f"{self.path} was cut off. Run again to rebuild it.")
            rest = rest[count:]


class OpenFiles:
    """The stored files that were read last, kept open. Each process opens its own."""

    def __init__(self) -> None:
        self._files: dict[Path, BinaryIO] = {}
        self._process = os.getpid()
        weakref.finalize(self, _close, self._files)
        self.most = 128
        if sys.platform != "win32":
            import resource

            self.most = min(max(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4, 16), 256)

    def of(self, night: StoredNight) -> BinaryIO:
        if self._process != os.getpid():  # A forked worker would share the files' positions.
            _close(self._files)
            self._process = os.getpid()
        file = self._files.pop(night.path, None) or night.open()
        self._files[night.path] = file
        if len(self._files) > self.most:
            self._files.pop(next(iter(self._files))).close()
        return file

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return OpenFiles, ()


def _close(files: dict[Path, BinaryIO]) -> None:
    while files:
        files.popitem()[1].close()


def remembered(path: Path, what: str, work: Callable[[], Any]) -> Any:
    """Return what `work` finds out about a stored file, which is redone only if that changes."""
    note = path.parent / ".checked" / f"{path.stem}.{what}.json"
    current = identity(path)[1:]
    with suppress(OSError, ValueError, TypeError):
        then, result = json.loads(note.read_bytes())
        if then == current:
            return result
    result = work()
    with suppress(OSError):  # A colleague's folder may not be ours to write in.
        write_json(note, [current, result])
    return result


def cached_measures(cache_dir: Path, recording: Recording, terms: Terms) -> Measures:
    """Measure a lead, or read what an earlier run found, so that no signal is read again."""
    described = [_source(recording), terms, [recording.channels[i].mean_of for i, _ in terms]]
    key = hashlib.sha256(json.dumps(described).encode()).hexdigest()[:20]
    path = cache_dir / ".checked" / f"lead-{key}.npz"
    with suppress(Exception), np.load(path) as saved:  # Any fault means measuring again.
        return Measures(**saved)
    measures = measure(recording, terms)
    with suppress(OSError), atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **measures._asdict())
    return measures


def _source(recording: Recording) -> list[Any]:
    """Return what changes with a recording's samples, or with the rate and unit given for them."""
    stated = [
        (channel.sfreq, channel.unit) for channel in recording.channels if not channel.mean_of
    ]
    return [[identity(file) for file in recording.files], stated]


def store_night(
    cache_dir: Path,
    name: str,
    recording: Recording,
    derivations: Sequence[Derivation],
    hypnogram: Hypnogram,
    steps: Preprocessing,
) -> StoredNight:
    """Return the windows of the epochs in `hypnogram`, preparing them unless they are stored."""
    description = [
        FORMAT_VERSION,
        _METHOD_VERSION,
        [identity(file) for file in recording.files],
        [d if d.left_out or d.unreferenced else d[:4] for d in derivations],
        hypnogram.origin,
        hypnogram.stages.tobytes().hex(),
        _effective(steps, derivations),
    ]
    if recording.may_lose_samples or recording.gaps:  # Their holes were not always bridged.
        description.append(_source(recording))
    if means := [recording.channels[i].mean_of for d in derivations for i, _ in d.terms[1:]]:
        description += filter(None, means)
    key = hashlib.sha256(json.dumps(description).encode()).hexdigest()[:20]
    path = cache_dir / f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name)[:60]}-{key}.h5"
    with lock(cache_dir / ".locks" / key):
        if path.exists():
            try:
                remembered(path, "sound", lambda: len(open_stored(path, verify=True)))
                return open_stored(path)
            except Exception:  # h5py raises all kinds on a damaged file.
                log.warning(f"{path} is damaged, and is rebuilt.")
        _write(path, recording, derivations, hypnogram, steps)
        remembered(path, "sound", lambda: len(hypnogram.stages))
        return open_stored(path)


def _effective(steps: Preprocessing, derivations: Sequence[Derivation]) -> dict[str, Any]:
    """Leave out the newer steps where they do nothing, so that older stores stay in use."""
    described = asdict(steps)
    if not (steps.scale_emg and any(derivation.kind == "emg" for derivation in derivations)):
        del described["scale_emg"]
    if steps.flat_microvolts is None:
        del described["flat_microvolts"]
    return described


def open_stored(path: Path, *, verify: bool = False) -> StoredNight:
    with h5py.File(path, "r", locking=False) as file:
        check_version({"format_version": int(file.attrs["format_version"])}, FORMAT_VERSION, path)
        windows = file["windows"]
        night = StoredNight(
            path,
            float(file.attrs["origin"]),
            file["stages"][:],
            file["usable"][:],
            windows.shape,
            file.attrs["ica_removed"].tolist(),
            windows.id.get_offset(),
        )
        checksum = file.attrs["checksum"]
    if verify:
        blocks = (night[first : first + 128] for first in range(0, len(night), 128))
        found = _checksum(night.origin, night.shape, night.stages, night.usable)
        for block in blocks:
            found = zlib.crc32(block.data, found)
        if found != checksum:
            raise HypnotorchError(f"{path} is damaged: its checksum is wrong.")
    return night


def _checksum(origin: float, shape: Sequence[int], stages: Stages, usable: Mask) -> int:
    return zlib.crc32(
        np.array([origin, *shape], "<f8").tobytes() + stages.tobytes() + usable.tobytes()
    )


def _write(
    path: Path,
    recording: Recording,
    derivations: Sequence[Derivation],
    hypnogram: Hypnogram,
    steps: Preprocessing,
) -> None:
    prepared = preprocess(recording, derivations, steps, hypnogram.origin, len(hypnogram.stages))
    stages = np.where(prepared.recorded, hypnogram.stages, -1).astype(np.int8)
    usable = ~np.asarray(prepared.blank.all(axis=1))
    windows = prepared.windows.astype("<f4", copy=False)
    checksum = zlib.crc32(windows.data, _checksum(hypnogram.origin, windows.shape, stages, usable))
    # Through a Python file, a full disk is a plain OSError rather than a crash in HDF5.
    with atomic(path) as scratch, scratch.open("w+b") as handle, h5py.File(handle, "w") as file:
        file["stages"], file["usable"], file["windows"] = stages, usable, windows
        file.attrs.update(
            format_version=FORMAT_VERSION,
            origin=hypnogram.origin,
            channels=json.dumps([derivation.label for derivation in derivations]),
            preprocessing=json.dumps(_effective(steps, derivations)),
            ica_removed=np.array(prepared.removed, float),
            simulated=recording.simulated,
            checksum=checksum,
        )
