"""The table that says which subject each recording belongs to."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

from hypnotorch.errors import HypnotorchError
from hypnotorch.io.tables import plain, read_sheets

log = logging.getLogger(__name__)

_TITLES = {
    "recording": r"(recording|psg|edf|file|night)?( ?(file ?name|file|name|path))?"
    r"|(recording|file) ?id",
    "subject": r"(subject|participant|patient|person|subj|sub)( ?(id|no|number|code))?",
    "hypnogram": r"(hypno.*|(sleep ?)?(scoring|annotations?|stages?|staging|labels?|events))"
    r"( ?(file ?name|file|name|path))?",
}


_MISSING = ("", "n a", "na", "nan", "null")


class Entry(NamedTuple):
    recording: str
    subject: str
    hypnogram: str


def read_manifest(path: Path) -> list[Entry]:
    for rows in read_sheets(path):
        for position, header in enumerate(rows):
            columns = _columns(header)
            if columns["recording"] and columns["subject"]:
                if repeated := [title for title, found in columns.items() if len(found) > 1]:
                    raise HypnotorchError(f"{path} has several {repeated[0]} columns. Keep one.")
                body = [row for row in rows[position + 1 :] if row != header]
                used = {index for found in columns.values() for index in found}
                for index, cell in enumerate(body[0] if body else []):
                    if index not in used and re.search(r"\.(edf|xml|txt|[ct]sv|xlsx|json)$", cell):
                        log.warning(
                            f"{path}: the column with '{cell}' is ignored. "
                            "If it names hypnograms, call it 'hypnogram'."
                        )
                return _entries(path, body, columns)
    raise HypnotorchError(
        f"{path} has no header with the columns 'recording' and 'subject'. Add one; "
        "a third column, 'hypnogram', is optional."
    )


def _columns(header: list[str]) -> dict[str, list[int]]:
    def matching(pattern: str) -> list[int]:
        return [i for i, cell in enumerate(header) if cell and re.fullmatch(pattern, plain(cell))]

    columns = {title: matching(pattern) for title, pattern in _TITLES.items()}
    if len(columns["recording"]) > 1:  # Beside a file column, "night" is the night's number.
        columns["recording"] = [i for i in columns["recording"] if i not in matching("night|name|")]
    return columns


def _entries(path: Path, rows: list[list[str]], columns: dict[str, list[int]]) -> list[Entry]:
    entries = []
    spellings: dict[str, str] = {}
    for row in rows:
        recording, subject, hypnogram = (
            row[found[0]] if found and found[0] < len(row) else "" for found in columns.values()
        )
        if not recording or plain(subject) in _MISSING:
            raise HypnotorchError(
                f"{path} has a row without a recording or a subject: {', '.join(row)}. "
                "Fill it in or remove it."
            )
        # "S1" and "s1", or "P1" and "P01", are one person: telling them apart would leak.
        key = re.sub(r"(?<!\d)0+(?=\d)|\.0+$", "", " ".join(subject.casefold().split()))
        hypnogram = "" if plain(hypnogram) in _MISSING else hypnogram
        subject = spellings.setdefault(key, subject)
        entries.append(Entry(recording.replace("\\", "/"), subject, hypnogram.replace("\\", "/")))
    if not entries:
        raise HypnotorchError(f"{path} lists no recordings. Add a row for each.")
    return entries
