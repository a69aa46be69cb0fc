"""The table that says which subject each recording belongs to."""

import re
from pathlib import Path
from typing import NamedTuple

from hypnotorch.errors import HypnotorchError
from hypnotorch.io.stage_names import integer_code
from hypnotorch.io.tables import plain, read_sheets

_TITLES = {
    "recording": r"(recording|psg|edf|file|night)?( ?(file ?name|file|name|path))?",
    "subject": r"(subject|participant|patient|person|subj|sub)( ?(id|no|number|code))?",
    "hypnogram": r"(hypnogram|scoring|annotations?|stages)( ?(file ?name|file|name|path))?",
}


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
    spellings: dict[int | str, str] = {}
    for row in rows:
        recording, subject, hypnogram = (
            row[found[0]] if found and found[0] < len(row) else "" for found in columns.values()
        )
        if not recording or plain(subject) in ("", "n a", "na", "nan", "null"):
            raise HypnotorchError(
                f"{path} has a row without a recording or a subject: {', '.join(row)}. "
                "Fill it in or remove it."
            )
        # "S1" and "s1", or 7 and 07, are one person: telling them apart would leak.
        code = integer_code(subject)
        key = " ".join(subject.casefold().split()) if code is None else code
        subject = spellings.setdefault(key, subject)
        entries.append(Entry(recording.replace("\\", "/"), subject, hypnogram.replace("\\", "/")))
    if not entries:
        raise HypnotorchError(f"{path} lists no recordings. Add a row for each.")
    return entries
