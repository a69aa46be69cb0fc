"""What every form of hypnogram is turned into: tables of text cells, and a few stated facts."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hypnotorch.io.hypnograms.clock import ClockCells, read_stamps, time_of_day
from hypnotorch.io.hypnograms.vocabulary import integer_code, named_stage, words
from hypnotorch.io.tables import MAX_COLUMNS, Row, parse_number

SAMPLE_ROWS = 2000  # enough to tell what a column holds
BLANKS = frozenset({"", ".", "-", "...", "n/a", "na", "nan", "null", "none"})

# The first pattern that a title matches gives its role.
_ROLES = {
    "saved": r"creat|modif|\bsaved\b|updat|edited",  # when the row was written
    "duration": r"durat|duree|dauer|duracion|length|\bdur\b",
    "end": r"\b(?:end|stop|last|fin|ende|endzeit|endtime|to)\b",
    "sample": r"sample",
    "epoch": r"epo[cq]",
    "time": r"onset|start|begin|debut|time|clock|heure|zeit|hora|elapsed|\bsec(?:ond)?s?\b|^from$",
    "offset": r"offset",
    "date": r"date|datum|fecha|\bday\b",
    "stage": r"stag|stad|hypno|scor|phase|\bstate\b",
    "index": r"^(?:#|no|nr|n|index|page|number)$",
    "event": r"event|evenement|ereignis|annot|descr|label|\btype\b|value|code|class|sleep",
}
_FACTS = {
    "epoch_seconds": r"epoch(?:length|len|duration|size|sec|seconds)(?:s|sec|seconds)?|timebase",
    "rate": r"sampl(?:e|ing)(?:rate|frequency)|srate|sfreq|fs",
    "end": r"sessionduration",
    "start": r"recordingstart",
    "lights_off": r"lights(?:off|out)",
    "lights_on": r"lightson",
}


def title_role(title: str) -> str | None:
    """Return what a column with this title holds, like "time" or "stage"."""
    plain = words(title)
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, plain)), None)


@dataclass(eq=False)
class Column:
    """A column of text cells, and what they look like."""

    title: str
    cells: list[str]
    position: int = 1
    levels: Mapping[str, str] = field(default_factory=dict)  # what the file says its codes mean

    @property
    def label(self) -> str:
        """What the user calls it."""
        return self.title or str(self.position)

    @cached_property
    def role(self) -> str | None:
        """The title's role, where the cells settle titles like "Epoch stage" or "Stage time"."""
        role = title_role(self.title)
        if role in ("epoch", "time") and re.search(_ROLES["stage"], words(self.title)):
            return role if self.rises() or self.is_clock else "stage"
        return role

    @cached_property
    def counts(self) -> Counter[str]:
        """How often each cell occurs."""
        return Counter(self.cells)

    @cached_property
    def names(self) -> dict[str, str]:
        """Our name for each of its cells that names a stage, or says that it is unscored."""
        return {cell: name for cell in self.counts if (name := named_stage(cell))}

    @cached_property
    def stamps(self) -> ClockCells:
        """The cells as clock times."""
        return read_stamps(self.cells)

    @cached_property
    def numbers(self) -> NDArray[np.float64]:
        """The cells as numbers, with NaN for those that are none."""
        try:
            values = np.fromiter(map(float, self.cells), float, len(self.cells))
        except ValueError:
            parsed = {cell: parse_number(cell) for cell in self.counts}
            values = np.array([parsed[cell] for cell in self.cells], float)
        return np.where(np.abs(values) < 1e18, values, np.nan)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers."""
        return self._mostly(parse_number)

    @cached_property
    def is_integer(self) -> bool:
        """Whether most cells are whole numbers."""
        return self._mostly(integer_code)

    @cached_property
    def is_clock(self) -> bool:
        """Whether most cells are clock times."""
        return self._mostly(time_of_day)

    def _mostly(self, parse: Callable[[str], object]) -> bool:
        sample = Counter(c for c in self.cells[:SAMPLE_ROWS] if c.lower() not in BLANKS)
        return 2 * sum(n for cell, n in sample.items() if parse(cell) is not None) > sample.total()

    @cached_property
    def steps(self) -> NDArray[np.float64]:
        """The differences between its first numbers."""
        values = replace(self, cells=self.cells[:SAMPLE_ROWS]).numbers
        return np.diff(values[~np.isnan(values)])

    def rises(self, by: float | None = None) -> bool:
        """Whether its numbers mostly rise from row to row, by any amount or by a given one."""
        rises = self.steps > 0 if by is None else self.steps == by
        return bool(len(rises) and rises.mean() >= 0.8)


@dataclass
class Table:
    """The columns of one table in a file."""

    columns: list[Column]
    place: tuple[str, ...] = ()  # a sheet's name, or the keys or tags that lead to it
    notes: tuple[str, ...] = ()

    @classmethod
    def of_rows(cls, header: Row, rows: Sequence[Row], place: tuple[str, ...] = ()) -> "Table":
        """Build a table from a header and rows."""
        width = min(max(len(header), max(map(len, rows), default=0)), MAX_COLUMNS)
        # One overlong row must not cost a pass over a long table for each of its cells.
        if len(rows) > SAMPLE_ROWS:
            sample = rows[:: len(rows) // SAMPLE_ROWS]
            width = min(width, max(map(len, [header, *sample])))
        titles = [*header, *[""] * width][:width]
        cells = ([row[i] if i < len(row) else "" for row in rows] for i in range(width))
        return cls.of_columns(list(zip(titles, cells, strict=True)), place)

    @classmethod
    def of_records(cls, records: Sequence[Mapping[str, str]], place: tuple[str, ...]) -> "Table":
        """Build a table from records, with a column for each key."""
        titles = Counter(title for record in records for title in record)
        usual = {title for title, _ in titles.most_common(32)}
        columns = [(t, [record.get(t, "") for record in records]) for t in titles if t in usual]
        return cls.of_columns(columns, place)

    @classmethod
    def of_columns(
        cls, columns: Sequence[tuple[str, list[str]]], place: tuple[str, ...] = ()
    ) -> "Table":
        """Build a table from titles and cells, leaving out empty columns."""
        filled = [(title, cells) for title, cells in columns if any(cells)]
        return cls([Column(*column, i) for i, column in enumerate(filled, start=1)], place)


@dataclass
class FileContents:
    """All that a file holds."""

    form: str  # as `inspect` names it
    tables: list[Table] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)  # by the keys of `_FACTS`

    def state(self, key: str, value: str) -> None:
        """Keep a value that stands by itself in the file, if it is one that reading needs."""
        spelling = words(key).replace(" ", "")
        for fact, pattern in _FACTS.items():
            if re.fullmatch(pattern, spelling):
                self.facts.setdefault(fact, value)

    def positive(self, fact: str) -> float | None:
        """Return a stated fact as a number, if it is one above zero."""
        value = parse_number(self.facts.get(fact, ""))
        return value if value is not None and value > 0 else None
