"""Telling from the names of files which nights are one person's."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hypnotorch.data.sources.pairing import base_name
from hypnotorch.data.sources.source import sleep_edf_subject
from hypnotorch.errors import HypnotorchError
from hypnotorch.io.recordings import open_recording

_NIGHT = "night|nite|nacht|nuit|noche|notte|visit|session|sess?|day|week|time[-_ ]?point|nap"
_OCCASION = re.compile(
    r"(?:(?<![^\W\d_])|(?-i:(?<=[a-z])(?=[A-Z])))"  # at the start of a word, or of a hump
    rf"(?:(?:{_NIGHT}|run|part)[-_. ]?\d{{1,2}}(?!\d)"
    rf"|(?:{_NIGHT})[-_. ]?(?:[ab]|one|two|three|pre|post)(?![^\W_])"
    rf"|(?:first|second|third|1st|2nd|3rd)[-_ ]?(?:{_NIGHT})(?![^\W_])"
    r"|(?:ses-)?(?:baseline|follow[-_ ]?up|adaptation|habituation|recovery|retest)"
    r"(?:[-_ ]?night)?\d?(?![^\W_]))",
    re.IGNORECASE,
)
# These also number people (n1 to n16 in the CAP database), so they count only beside a number.
_SHORT_OCCASION = re.compile(
    r"(?<![^\W\d_])(?:[nvdt]0?\d|pre|post|bl|fu\d?)(?![^\W_])", re.IGNORECASE
)
_COUNTS_PEOPLE = re.compile(r"(?<![^\W\d_])[nvdt][1-9]\d+(?![^\W_])", re.IGNORECASE)
_DATE = re.compile(r"(?<![^\W_])(?:19|20)\d\d([-_.]?)[01]\d\1[0-3]\d(?![^\W_])")
_NOBODY = re.compile(
    r"(?:psg|eeg|edf|sleep|rec|recording|signal|data|dataset|file|raw|study|night|train|test|val"
    r"|control|patient|subject|healthy)s?|(?:site|lab|cent(?:re|er)|cohort|group)(?:\d*|[a-z])|",
    re.IGNORECASE,
)
_MOST_NIGHTS = 5  # More under one name are the people of a site or a year.


class _Reading(NamedTuple):
    person: str
    occasion: tuple[str, ...]


def named_subject(path: Path) -> str | None:
    """Return the subject that a Sleep-EDF or BIDS name gives."""
    if subject := sleep_edf_subject(path.name):
        with suppress(HypnotorchError):  # A damaged file is reported when it is read.
            if open_recording(path).simulated:
                return "SIM" + subject[2:]
        return subject
    bids = re.match(r"sub-[^\W_]+", path.name)
    return bids[0] if bids else None


def spelling_key(subject: str) -> str:
    """Make "S1" and "s1", or "P1" and "P01", one person: telling them apart would leak."""
    return re.sub(r"(?<!\d)0+(?=\d)|\.0+$", "", " ".join(subject.casefold().split()))


def join_nights(paths: Sequence[Path]) -> dict[Path, str]:
    """Return the person of each relative path like P01_night1.edf, if anyone has several."""
    # Where one person would have the same night twice, more of the path tells people apart.
    for dates, folders in ((False, False), (True, False), (False, True), (True, True)):
        people = _people({path: _read(path, dates, folders) for path in paths})
        if all(len({r.occasion for r in own.values()}) == len(own) for own in people):
            break
    counting = {
        _key(_COUNTS_PEOPLE.sub("", base_name(path)))
        for path in paths
        if _COUNTS_PEOPLE.search(base_name(path))
    }
    joined: dict[Path, str] = {}
    for own in people:
        person = next(iter(own.values())).person
        if _key(person) not in counting:
            joined |= dict.fromkeys(own, person)
    return joined if len(set(joined.values())) < len(joined) else {}


def look_like_one_person(names: Sequence[str]) -> list[list[str]]:
    """Return the groups of names like P01_1 and P01_2, which could also be different people."""
    groups = defaultdict(list)
    for name in names:
        match = re.fullmatch(r"(.*\d)(?:[-_. ]+\(?0?\d+\)?|[-_. ]*[a-d])", name, re.IGNORECASE)
        if match:
            groups[_key(match[1])].append(name)
    return [sorted(own) for own in groups.values() if 1 < len(own) <= _MOST_NIGHTS]


def _key(person: str) -> str:
    return spelling_key(re.sub(r"[-_. ]+", " ", person))


def _people(readings: dict[Path, _Reading]) -> list[dict[Path, _Reading]]:
    groups: dict[str, dict[Path, _Reading]] = defaultdict(dict)
    for path, reading in readings.items():
        if reading.person:
            groups[_key(reading.person)][path] = reading
    return [own for own in groups.values() if any(r.occasion for r in own.values())]


def _read(path: Path, dates: bool, folders: bool) -> _Reading:
    """Split a path into who and when, keeping `dates` and `folders` as part of who."""
    parts = [*path.parent.parts, base_name(path)]
    occasion: list[str] = []
    for pattern in (_OCCASION, _SHORT_OCCASION):
        rest = [_without(pattern, part) for part in parts]
        if pattern is _OCCASION or re.search(r"\d", _who(rest, folders=False)):
            occasion += [_key(found) for part in parts for found in pattern.findall(part)]
            parts = rest
    undated = [_without(_DATE, part) for part in parts]
    if occasion and not dates and re.search(r"\d", _who(undated, folders)):
        parts = undated
    return _Reading(_who(parts, folders), tuple(occasion))


def _without(pattern: re.Pattern[str], text: str) -> str:
    pieces = pattern.sub("/", text).split("/")
    return "_".join(filter(None, (piece.strip("-_. ()[]") for piece in pieces)))


def _who(parts: list[str], folders: bool) -> str:
    """Return the innermost part that could name a person, with its `folders` or without."""
    telling = [p for p in parts if not all(map(_NOBODY.fullmatch, re.split(r"[-_. ]+", p)))]
    if not telling or not folders:
        return telling[-1] if telling else ""
    upto = len(parts) - parts[::-1].index(telling[-1])
    return "/".join(dict.fromkeys(filter(None, parts[:upto])))
