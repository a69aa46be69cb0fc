"""Finding the hypnogram of each recording in a folder."""

import json
import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hypnotorch.data.sources.source import sleep_edf_subject
from hypnotorch.errors import HypnotorchError, counted
from hypnotorch.io.hypnograms import is_prediction, read_hypnogram
from hypnotorch.io.hypnograms.stage_names import UnclearStagesError
from hypnotorch.io.hypnograms.writing import is_consensus
from hypnotorch.io.recordings import ANNOTATION_SUFFIXES, EDF_SUFFIXES, stem

log = logging.getLogger(__name__)

Pairs = dict[Path, tuple[Path, ...]]

_USUAL_SUFFIXES = (*EDF_SUFFIXES, ".xml", ".txt", ".csv", ".tsv", ".xlsx", ".json", ".hyp")
_ARRAY_SUFFIXES = (".npy", ".mat")
_RARER_SUFFIXES = (
    ".rml",
    ".vmrk",
    ".annot",
    ".eannot",
    ".vis",
    ".ids",
    *ANNOTATION_SUFFIXES,
    *_ARRAY_SUFFIXES,
)
_ENDINGS = re.compile(
    r"(?:[-_. ]+(?:(?<!acq-)psg|eeg|raw|edf|rec|hypno(?:gram)?|hyp"
    r"|(?:sleep[-_ ]?)?(?:scoring|stages?|profile)|staging|scores?|labels?"
    r"|annotations?|annot|events|nsrr|profusion|30s|reviewed(?: ?\(\d+\))?|consensus))+$",
    re.IGNORECASE,
)
_RARER_ENDINGS = re.compile(r"[-_. ]+(?:base|allscore|stg)$", re.IGNORECASE)  # MASS, Wisconsin
_SPEAKS_OF_STAGES = re.compile("hyp|stag|scor|label", re.IGNORECASE)
_MOST_BYTES = 5_000_000  # of a file that is opened only to see what it is
_MOST_OPENED = 40
_MOST_CODES = 16


def base_name(path: Path) -> str:
    """Return the name without endings like -PSG and _events."""
    return _ENDINGS.sub("", stem(path)) or stem(path)


def fold_name(text: str) -> str:
    """Return a name without differences of case and Unicode form."""
    return unicodedata.normalize("NFC", text).casefold()


def pair(recordings: list[Path], others: list[Path], rarer_forms: bool) -> Pairs:
    """Return the hypnograms of each recording: beside it, or elsewhere if the name is unique.

    The rarer forms share their names with other kinds of file, so they are a last resort.
    """
    usual = list(filter(_is_usual, others))
    paired = _by_name(recordings, usual, night_key)
    if rarer_forms:
        taken = {path for found in paired.values() for path in found}
        keys = set(map(night_key, recordings))

        def rarer_key(path: Path) -> str:
            return (
                night_key(path)
                if night_key(path) in keys
                else _RARER_ENDINGS.sub("", night_key(path))
            )

        rest = [path for path in others if path not in taken and _has_known_suffix(path)]
        for recording, found in _by_name(recordings, rest, rarer_key).items():
            found = tuple(filter(may_be_hypnogram, found))
            if found and not any(map(holds_stages, (*paired[recording], recording))):
                paired[recording] += found
    for recording, found in paired.items():
        if len(found) > 1 and len(agreed := list(filter(is_consensus, found))) == 1:
            paired[recording] = (agreed[0],)
    if n_agreed := sum(len(found) == 1 and is_consensus(found[0]) for found in paired.values()):
        log.info(f"The scorers' consensus gives the stages of {counted(n_agreed, 'recording')}.")
    apart = [(r, found[0]) for r, found in paired.items() if found and found[0].parent != r.parent]
    if apart:
        log.info(
            f"{counted(len(apart), 'recording')} paired across folders, "
            f"like {apart[0][0]} with {apart[0][1]}."
        )
    return paired


def holds_stages(path: Path) -> bool:
    """Whether a file is a hypnogram, even one that needs an option to be read."""
    try:
        read_hypnogram(path)
    except HypnotorchError as error:
        return isinstance(error, UnclearStagesError)
    return True


def find_files_with_stages(paths: Sequence[Path]) -> list[Path]:
    """Return those that hold stages, among the few likeliest of `paths`."""
    small = [p for p in paths if _has_known_suffix(p) and 0 < _size(p) <= _MOST_BYTES]
    small.sort(key=lambda path: not _SPEAKS_OF_STAGES.search(f"{path.parent.name}/{path.name}"))
    return [path for path in small[:_MOST_OPENED] if may_be_hypnogram(path) and holds_stages(path)]


def night_key(path: Path) -> str:
    """Return what a recording and its hypnograms have in common in their names."""
    # A Sleep-EDF hypnogram's name differs from its recording's in the eighth character.
    return fold_name(path.name[:6] if sleep_edf_subject(base_name(path)) else base_name(path))


def _by_name(recordings: list[Path], files: list[Path], key_of: Callable[[Path], str]) -> Pairs:
    candidates = defaultdict(list)
    for path in files:
        candidates[key_of(path)].append(path)
    uses = Counter(map(night_key, recordings))
    paired = {}
    for recording in recordings:
        key = night_key(recording)
        beside = [path for path in candidates[key] if path.parent == recording.parent]
        paired[recording] = tuple(beside or (candidates[key] if uses[key] == 1 else ()))
    return paired


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0


def _has_known_suffix(path: Path) -> bool:
    return path.suffix.lower() in _USUAL_SUFFIXES + _RARER_SUFFIXES


def _is_usual(path: Path) -> bool:
    if path.suffix == ".json":
        if not _size(path):
            return False
        with path.open("rb") as file:
            if b"[" not in file.read(16):  # most likely a sidecar
                return False
    return path.suffix.lower() in _USUAL_SUFFIXES and not is_prediction(path)


def may_be_hypnogram(path: Path) -> bool:
    """Whether a file could be a scorer's, and is no sidecar, signal or prediction."""
    suffix = path.suffix.lower()
    if not _size(path) or is_prediction(path):
        return False
    if suffix == ".vmrk":  # A BrainVision recording's own markers are read with it.
        return not any(path.with_suffix(header).exists() for header in (".vhdr", ".VHDR"))
    if suffix == ".json":
        return _size(path) <= _MOST_BYTES and _has_records(path)
    if suffix in _ARRAY_SUFFIXES:
        return _size(path) <= _MOST_BYTES and _has_codes_and_no_signal(path)
    return True


def _has_records(path: Path) -> bool:
    """Tell a JSON scoring from a sidecar, whose few lists are of settings."""

    def search(content: Any, key: str) -> bool:
        if isinstance(content, dict):
            return any(search(value, name) for name, value in content.items())
        if not isinstance(content, list) or len(content) < 2:
            return isinstance(content, list) and any(search(item, key) for item in content)
        return bool(_SPEAKS_OF_STAGES.search(f"{key} {content[:3]}"))

    try:
        return search(json.loads(path.read_bytes()), "stages")
    except (OSError, ValueError, RecursionError):
        return False


def _has_codes_and_no_signal(path: Path) -> bool:
    try:
        if path.suffix.lower() == ".npy":
            arrays = [np.load(path, allow_pickle=False)]
        else:
            from scipy.io import loadmat

            arrays = list(_arrays_in(loadmat(path, simplify_cells=True)))
        coded = [array.size for array in arrays if _looks_coded(array)]
    except Exception:  # Each loader raises its own kinds. The reader will name the error.
        return bool(_SPEAKS_OF_STAGES.search(path.stem))
    return bool(coded) and max(array.size for array in arrays) <= 10 * max(coded)


def _arrays_in(content: Any) -> Iterator[NDArray[Any]]:
    if isinstance(content, np.ndarray):
        yield content
    elif isinstance(content, dict):
        for value in content.values():
            yield from _arrays_in(value)


def _looks_coded(array: NDArray[Any]) -> bool:
    """Whether the array is a list of a few different whole numbers or names."""
    if np.squeeze(array).ndim != 1:
        return False
    if array.dtype.kind not in "iuf":
        return 1 < len(set(map(str, array.ravel()))) <= _MOST_CODES
    values = np.unique(array[np.isfinite(array)])
    return 1 < len(values) <= _MOST_CODES and bool((values == np.rint(values)).all())
