"""Saying once what would otherwise be said for many channels or many nights."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from hypnotorch.errors import counted, listing

_MOST_ALIKE = 2
_QUOTED = re.compile(r"(?<!\w)'([^']*)'(?!\w)")


def merge_alike(notes: Iterable[str]) -> list[str]:
    """Return a night's notes, with one line and a count in place of many of one kind."""
    kinds = defaultdict(list)
    for note in dict.fromkeys(notes):
        kinds[_kind(note)].append(note)
    merged = []
    for first, *rest in kinds.values():
        if len(rest) < _MOST_ALIKE:
            merged += [first, *rest]
            continue
        labels = dict.fromkeys(match[0] for note in rest if (match := _QUOTED.search(note)))
        whose = f", for {listing(labels)}" if len(labels) > 1 else ""
        merged.append(f"{first} There are {len(rest):,} more like it{whose}.")
    return merged


def merge_over_nights(notes: Mapping[str, Sequence[str]], noun: str = "night") -> list[str]:
    """Return a line for each kind of note, given each night's notes by its name."""
    kinds: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for name, own in notes.items():
        for note in own:
            kinds[_kind(note.partition(" There are ")[0])].append((name, note))
    lines = []
    for found in kinds.values():
        names = list(dict.fromkeys(name for name, _ in found))
        if len(names) == 1 or (len(names) <= _MOST_ALIKE and found[0][1] != found[-1][1]):
            lines += [f"{name}: {note}" for name, note in found]
        else:
            line = f"{counted(len(names), noun)} ({listing(names, most=3)}): {found[0][1]}"
            if len({note for _, note in found}) > 1:
                line += f" (These details are from {names[0]}.)"
            lines.append(line)
    return lines


def _kind(note: str) -> str:
    """Notes are of one kind if they differ only in labels, file names and numbers."""
    return re.sub(r"\S*\d\S*|\S*/\S*", "#", _QUOTED.sub("#", note))
