"""Small files beside the store that save reading a large file again."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hypnotorch.channels.measures import LeadMeasures, Terms, measure
from hypnotorch.files import atomic, file_identity, write_json
from hypnotorch.recording import Recording

FOLDER = ".checked"

Sources = dict[str, str]  # the digest of each file of a recording, by its absolute path


def short_hash(content: Any) -> str:
    """Return a key for plain data."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]


def cached_check(path: Path, note: Path, work: Callable[[], Any]) -> Any:
    """Return what `work` finds out about a file. It is kept in `note` until the file is touched."""
    current = file_identity(path)[1:]
    with suppress(OSError, ValueError, TypeError):
        then, result = json.loads(note.read_bytes())
        if then == current:
            return result
    result = work()
    with suppress(OSError):  # A colleague's folder may not be ours to write in.
        write_json(note, [current, result])
    return result


def note_on(stored: Path, what: str) -> Path:
    """Return the path of a note on a stored night."""
    return stored.parent / FOLDER / f"{stored.stem}.{what}.json"


def content_digest(cache_dir: Path, path: Path) -> str:
    """Return the SHA-256 of a file, which a new mode or date does not change."""

    def digest() -> str:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    return str(cached_check(path, cache_dir / FOLDER / f"{short_hash(str(path))}.json", digest))


def sources_of(cache_dir: Path, recording: Recording) -> Sources:
    """Return the files that a recording is read from, with their digests."""
    paths = (file.resolve() for file in recording.files)
    return {str(path): content_digest(cache_dir, path) for path in paths}


def describe_terms(recording: Recording, terms: Terms) -> list[Any]:
    """Return all that decides a lead's samples, apart from the content of the files."""
    channels = [(recording.channels[index], index, sign) for index, sign in terms]
    return [[index, sign, c.sfreq, c.unit, c.mean_of] for c, index, sign in channels]


def cached_measures(
    cache_dir: Path, recording: Recording, steps: range, terms: Terms
) -> LeadMeasures:
    """Measure a lead, or read what an earlier run found, so that no signal is read again."""
    keys = (
        short_hash(sources_of(cache_dir, recording)),
        short_hash([describe_terms(recording, terms), steps.start, steps.stop]),
    )
    path = cache_dir / FOLDER / f"{keys[0]}.{keys[1]}.npz"
    with suppress(Exception), np.load(path) as saved:  # Any error means measuring again.
        return LeadMeasures(**saved)
    measures = measure(recording, steps, terms)
    with suppress(OSError), atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **measures._asdict())
    return measures
