"""Finding and opening recordings of any supported format."""

import os
from pathlib import Path

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import EPOCH_SECONDS
from hypnotorch.io.limits import first_bytes
from hypnotorch.io.recordings.edf import EdfRecording, is_edf
from hypnotorch.io.recordings.mne_raw import RawRecording
from hypnotorch.io.recordings.recording import Recording

EDF_SUFFIXES = (".edf", ".bdf", ".rec")
MNE_SUFFIXES = (".fif", ".fif.gz", ".vhdr", ".set")


def has_recording_format(path: Path) -> bool:
    return path.name.lower().endswith(EDF_SUFFIXES + MNE_SUFFIXES) or is_edf(first_bytes(path, 256))


def open_recording(path: Path) -> Recording:
    """Read the header. EDF and BDF are recognised by content, the others by extension."""
    if is_edf(first_bytes(path, 256)) or path.suffix.lower() in EDF_SUFFIXES:
        return EdfRecording(path)
    if path.name.lower().endswith(MNE_SUFFIXES):
        return RawRecording.open(path)
    raise HypnotorchError(
        f"{path} is not a recording that can be read. Give an EDF, BDF, FIF, "
        "BrainVision (.vhdr) or EEGLAB (.set) file."
    )


def is_recording(path: Path) -> bool:
    """Tell recordings from other files in a folder, EDF+ hypnograms among them."""
    if path.suffix.lower() not in EDF_SUFFIXES:
        return path.name.lower().endswith(MNE_SUFFIXES)
    try:
        return bool(EdfRecording(path).channels)
    except HypnotorchError:  # Keep it, so that its fault is reported when it is read.
        return "hypno" not in path.name.lower()


def walk(folder: Path) -> list[Path]:
    """Return the visible files under `folder`, sorted, following each link to a folder once."""
    files, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = Path(parent).resolve()
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        files += [Path(parent, name) for name in names if not name.startswith((".", "~$"))]
    return sorted(files)


def stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def require_epochs(recording: Recording) -> int:
    """Return how many epochs the recording spans, if it holds at least one whole one."""
    if not recording.channels:
        raise HypnotorchError(
            f"{recording.name} holds annotations only. Give the recording itself."
        )
    longest = max((segment.duration for segment in recording.segments), default=0)
    if longest < EPOCH_SECONDS - 1e-6:
        raise HypnotorchError(
            f"{recording.name} holds {longest:g} s of unbroken signal, less than one "
            "30-second epoch. Check that the file is complete."
        )
    return int((recording.span + 1e-6) // EPOCH_SECONDS)
