"""One HDF5 file of windows for each recording and preprocessing."""

import json
import logging
import os
import re
import sys
import weakref
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from hypnotorch.channels.matching import Derivation
from hypnotorch.data.cache_notes import (
    Sources,
    cached_check,
    describe_terms,
    note_on,
    short_hash,
    sources_of,
)
from hypnotorch.errors import HypnotorchError
from hypnotorch.files import NewerFormatError, atomic, check_version, file_identity, lock
from hypnotorch.hypnogram import UNSCORED, USUAL_EPOCH_SECONDS, Hypnogram, Stages
from hypnotorch.preprocessing import Mask, PreprocessedNight, Preprocessing, preprocess
from hypnotorch.recording import Recording, Signal

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
_METHOD_VERSION = 1  # Raise it when preprocessing gives other numbers: it is part of the key.


@dataclass(frozen=True)
class StoredNight:
    """A stored night's small arrays, and where its windows are. It holds no open file."""

    path: Path
    origin: float  # seconds from the start of the recording to the first window
    recorded: Mask
    usable: Mask  # recorded, and not flat on every channel
    shape: tuple[int, int, int]  # epochs, channels, samples
    removed: list[float]  # EOG correlations of the components that ICA removed
    offset: int  # of the windows in the file
    sources: Sources  # what it was made from; version 1 does not say
    stages: Stages | None  # only version 1 holds them

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, epochs: slice) -> Signal:
        first, stop, _ = epochs.indices(len(self))
        windows = np.empty((stop - first, *self.shape[1:]), "<f4")
        if len(windows):
            with self.open() as file:
                self.read_into(file, first, windows)
        return windows

    @cached_property
    def blank(self) -> Mask:
        """Whether each epoch's window is zero, by channel. A note beside the file keeps it."""

        def find() -> list[list[int]]:
            blocks = [~self[i : i + 256].any(axis=2) for i in range(0, len(self), 256)]
            return _by_channel(np.concatenate(blocks))

        blank = np.zeros(self.shape[:2], bool)
        for channel, epochs in enumerate(
            cached_check(self.path, note_on(self.path, "blanks"), find)
        ):
            blank[epochs, channel] = True
        return blank

    def open(self) -> BinaryIO:
        """Open the file for `read_into`."""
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


class FileHandleCache:
    """The stored files that were read last, kept open. Each process opens its own."""

    def __init__(self) -> None:
        self._files: dict[Path, BinaryIO] = {}
        self._process = os.getpid()
        weakref.finalize(self, _close, self._files)
        self.most = 128
        if sys.platform != "win32":
            import resource

            self.most = min(max(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4, 16), 256)

    def get(self, night: StoredNight) -> BinaryIO:
        """Return the open file of a night."""
        if self._process != os.getpid():  # A forked worker would share the files' positions.
            _close(self._files)
            self._process = os.getpid()
        file = self._files.pop(night.path, None) or night.open()
        self._files[night.path] = file
        if len(self._files) > self.most:
            self._files.pop(next(iter(self._files))).close()
        return file

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return FileHandleCache, ()


def _close(files: dict[Path, BinaryIO]) -> None:
    while files:
        files.popitem()[1].close()


def store_night(
    cache_dir: Path,
    name: str,
    recording: Recording,
    derivations: Sequence[Derivation],
    steps: Preprocessing,
    hypnogram: Hypnogram,
) -> StoredNight:
    """Return the windows of the epochs that `hypnogram` spans, preparing them unless stored.

    The key holds only what made the signal, so other stages for the same epochs cost nothing.
    """
    sources, origin, n_epochs = (
        sources_of(cache_dir, recording),
        hypnogram.origin,
        len(hypnogram.stages),
    )
    leads = [
        [describe_terms(recording, d.terms), d.kind, d.left_out, d.unreferenced]
        for d in derivations
    ]
    key = short_hash(
        [_METHOD_VERSION, sources, leads, origin, n_epochs, _effective(steps, derivations)]
    )
    prefix = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60]
    path = cache_dir / f"{prefix}-{key}.h5"
    earlier = cache_dir / f"{prefix}-{_version_1_key(recording, derivations, hypnogram, steps)}.h5"
    with lock(cache_dir / ".locks" / key):
        for found in filter(Path.exists, (path, earlier)):
            try:
                cached_check(found, note_on(found, "sound"), partial(_verify, found))
                return open_stored(found)
            except NewerFormatError:
                raise
            except Exception:  # h5py raises all kinds on a damaged file.
                log.warning(f"{found} is damaged, and is rebuilt.")
        night = preprocess(recording, derivations, steps, origin, n_epochs)
        about = {
            "channels": json.dumps([derivation.label for derivation in derivations]),
            "preprocessing": json.dumps(_effective(steps, derivations)),
            "sources": json.dumps(sources),
            "simulated": recording.simulated,
        }
        _write(path, night, origin, about)
        cached_check(path, note_on(path, "sound"), lambda: n_epochs)
        cached_check(path, note_on(path, "blanks"), lambda: _by_channel(night.blank))
        return open_stored(path)


def open_stored(path: Path, *, verify: bool = False) -> StoredNight:
    """Read a stored night's small arrays. With `verify`, check the whole file's checksum too."""
    with h5py.File(path, "r", locking=False) as file:
        check_version({"format_version": int(file.attrs["format_version"])}, FORMAT_VERSION, path)
        windows, usable, checksum = file["windows"], file["usable"][:], file.attrs["checksum"]
        # Version 1 kept the stages, which were unscored wherever nothing was recorded.
        stages = file["stages"][:] if "stages" in file else None
        night = StoredNight(
            path=path,
            origin=float(file.attrs["origin"]),
            recorded=file["recorded"][:] if stages is None else usable | (stages != UNSCORED),
            usable=usable,
            shape=windows.shape,
            removed=file.attrs["ica_removed"].tolist(),
            offset=windows.id.get_offset(),
            sources=json.loads(file.attrs.get("sources", "{}")),
            stages=stages,
        )
    if verify:
        by_epoch = night.recorded if stages is None else stages
        found = _checksum(night.origin, night.shape, by_epoch, usable)
        for first in range(0, len(night), 128):
            found = zlib.crc32(night[first : first + 128].data, found)
        if found != checksum:
            raise HypnotorchError(f"{path} is damaged: its checksum is wrong.")
    return night


def _by_channel(blank: Mask) -> list[list[int]]:
    return [np.flatnonzero(own).tolist() for own in blank.T]


def _verify(path: Path) -> int:
    return len(open_stored(path, verify=True))


def _version_1_key(
    recording: Recording,
    derivations: Sequence[Derivation],
    hypnogram: Hypnogram,
    steps: Preprocessing,
) -> str | None:
    """Return the key under which an earlier release stored the same windows, if it could have."""
    if recording.may_lose_samples or recording.gaps:  # It did not bridge their holes.
        return None
    leads = [d if d.left_out or d.unreferenced else d[:4] for d in derivations]
    files, stages = list(map(file_identity, recording.files)), hypnogram.stages.tobytes().hex()
    return short_hash(
        [1, 1, files, leads, hypnogram.origin, stages, _effective(steps, derivations)]
    )


def _effective(steps: Preprocessing, derivations: Sequence[Derivation]) -> dict[str, Any]:
    """Leave out the newer steps where they do nothing, so that older stores stay in use."""
    described = asdict(steps)
    if not (steps.scale_emg and any(derivation.kind == "emg" for derivation in derivations)):
        del described["scale_emg"]
    if steps.flat_microvolts is None:
        del described["flat_microvolts"]
    if steps.epoch_seconds == USUAL_EPOCH_SECONDS:
        del described["epoch_seconds"]
    return described


def _checksum(origin: float, shape: Sequence[int], *by_epoch: Mask | Stages) -> int:
    parts = [np.array([origin, *shape], "<f8"), *by_epoch]
    return zlib.crc32(b"".join(part.tobytes() for part in parts))


def _write(path: Path, night: PreprocessedNight, origin: float, about: dict[str, Any]) -> None:
    recorded, usable = night.recorded, ~np.asarray(night.blank.all(axis=1))
    windows = night.windows.astype("<f4", copy=False)
    checksum = zlib.crc32(windows.data, _checksum(origin, windows.shape, recorded, usable))
    # Through a Python file, a full disk is a plain OSError rather than a crash in HDF5.
    with atomic(path) as scratch, scratch.open("w+b") as handle, h5py.File(handle, "w") as file:
        file["recorded"], file["usable"], file["windows"] = recorded, usable, windows
        file.attrs.update(about, format_version=FORMAT_VERSION, origin=origin, checksum=checksum)
        file.attrs["ica_removed"] = np.array(night.removed, float)
