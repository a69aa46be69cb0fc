"""Notes for the user, and saying once what would be said for many channels or many nights."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from hypnotorch.errors import counted, listing

_MOST_ALIKE = 2


class Note(str):
    """A sentence on what was guessed, dropped or doubted. A program reads `kind` and `facts`.

    The fact `lead` is the label of the channel that it is about.
    """

    kind: str
    facts: dict[str, Any]

    def __new__(cls, kind: str, text: str, **facts: Any) -> Self:
        """Return `text` as a note."""
        note = super().__new__(cls, text)
        note.kind, note.facts = kind, facts
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.kind, str(self)


def kind_of_note(note: str) -> str:
    """Return a note's kind. A plain sentence, which has no facts, is its own."""
    return note.kind if isinstance(note, Note) else note


def facts_of(notes: Iterable[str], kind: str) -> list[dict[str, Any]]:
    """Return the facts of each note of one kind."""
    return [note.facts for note in notes if isinstance(note, Note) and note.kind == kind]


def merge_alike(notes: Iterable[str]) -> list[str]:
    """Return a night's notes, with one line and a count in place of many of one kind."""
    kinds = defaultdict(list)
    for note in dict.fromkeys(notes):
        kinds[kind_of_note(note)].append(note)
    merged = []
    for kind, (first, *rest) in kinds.items():
        if len(rest) < _MOST_ALIKE:
            merged += [first, *rest]
            continue
        leads = dict.fromkeys(n.facts.get("lead") for n in rest if isinstance(n, Note))
        whose = f", for {listing(map(repr, leads))}" if len(leads) > 1 else ""
        merged.append(Note(kind, f"{first} There are {len(rest):,} more like it{whose}."))
    return merged


def merge_over_nights(notes: Mapping[str, Sequence[str]], noun: str = "night") -> list[str]:
    """Return a line for each kind of note, given each night's notes by its name."""
    kinds: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for name, own in notes.items():
        for note in own:
            kinds[kind_of_note(note)].append((name, note))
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
