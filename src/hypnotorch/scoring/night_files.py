"""One night's files in an output folder, and keeping them true when it is scored again."""

import json
import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hypnotorch.files import foreign_file_error, refuse_foreign_file
from hypnotorch.io.hypnograms.writing import is_untouched_prediction

log = logging.getLogger(__name__)

OUTDATED = ".outdated"  # No command looks into a hidden folder.

_MARKS = {".json": b'"time_in_bed_minutes"', ".html": b"hypnotorch", "-review.html": b"review/main"}


@dataclass(frozen=True)
class NightFiles:
    """The files that `score` writes under one name. A person's reviewed table is none of them."""

    folder: Path
    name: str

    def path(self, ending: str) -> Path:
        """Return the path of one of them."""
        return self.folder / f"{self.name}{ending}"

    def result(self) -> dict[str, Any]:
        """Return what NAME.json holds, or nothing if that is not a finished night's."""
        with suppress(OSError, ValueError, TypeError):
            content = dict(json.loads(self.path(".json").read_bytes()))
            if content.keys() >= {"time_in_bed_minutes", "channels", "warnings"}:
                return content
        return {}

    def check_free(self, *, report: bool, review: bool) -> None:
        """Replace our own files only: an expert's scoring may well have one of these names."""
        for path in map(self.path, (".csv", "-Hypnogram.edf")):
            if path.is_file() and path.stat().st_size and not is_untouched_prediction(path):
                raise foreign_file_error(path)
        for ending, is_written in ((".json", True), (".html", report), ("-review.html", review)):
            if is_written:
                refuse_foreign_file(self.path(ending), _MARKS[ending])

    def remove_stale_pages(self, recording_id: str) -> None:
        """Remove the report of an earlier result, and the review page of another recording."""
        earlier = self.result()
        if earlier and self._is_ours(".html"):
            self.path(".html").unlink()
        if earlier and earlier.get("recording_id") != recording_id:
            self._set_aside(["-review.html"])
        replaced = earlier.get("recording_id", recording_id) != recording_id
        if replaced and (table := self.path("-reviewed.csv")).exists():
            log.warning(f"{table} was made for the recording that had this name before.")

    def set_aside(self) -> None:
        """Move the files of a night that can no longer be scored to where nothing reads them."""
        self._set_aside([*_MARKS, ".csv", "-Hypnogram.edf"])

    def _set_aside(self, endings: Iterable[str]) -> None:
        moved = [self.path(ending) for ending in endings if self._is_ours(ending)]
        for path in moved:
            (self.folder / OUTDATED).mkdir(exist_ok=True)
            path.replace(self.folder / OUTDATED / path.name)
        if moved:
            log.warning(f"Earlier files of {self.name} are moved to {self.folder / OUTDATED}.")

    def _is_ours(self, ending: str) -> bool:
        path = self.path(ending)
        if not (path.is_file() and path.stat().st_size):
            return False
        return (
            _MARKS[ending] in path.read_bytes()
            if ending in _MARKS
            else is_untouched_prediction(path)
        )


def without_folders(text: str, files: Iterable[Path]) -> str:
    """Return a message with only the names of these files."""
    folders = {str(path.parent) for file in files for path in (file, file.absolute())} - {"."}
    for folder in sorted(folders, key=len, reverse=True):
        text = text.replace(folder + os.sep, "")
    return text
