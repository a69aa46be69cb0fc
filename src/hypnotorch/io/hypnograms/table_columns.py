"""Finding the header of a hypnogram table, and what each column holds."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.io.hypnograms.clock import time_of_day
from hypnotorch.io.hypnograms.stage_names import (
    HypnogramOptions,
    NoStagesError,
    integer_code,
    looks_like_stage,
    named_stage,
    translate,
)
from hypnotorch.io.tables import Row, number, plain

# The first pattern that a title matches gives its role.
_ROLES = {
    "sample": r"sample",
    "duration": r"durat|duree|dauer|duracion|length|\bdur\b",
    "end": r"\b(?:end|stop|last|fin|ende|endzeit|endtime|to)\b",
    "epoch": r"epo[cq]",
    "time": r"onset|start|begin|debut|time|clock|heure|zeit|hora|elapsed|\bsec(?:ond)?s?\b|^from$",
    "offset": r"offset",
    "date": r"date|datum|fecha|\bday\b",
    "stage": r"stag|stad|hypno|scor|phase|\bstate\b",
    "index": r"^(?:#|no|nr|n|index|page)$",
    "event": r"event|evenement|ereignis|annot|descr|label|trial type|value|code|class|sleep",
}


@dataclass(eq=False)
class Column:
    title: str
    cells: list[str]

    @cached_property
    def role(self) -> str | None:
        """The title's role, where the cells settle titles like "Epoch stage" or "Epoch start"."""
        role, words = _role(self.title), plain(self.title)
        if role in ("epoch", "time") and re.search(_ROLES["stage"], words):
            return role if self.rises() or self.mostly(time_of_day) else "stage"
        return "time" if role == "epoch" and self.is_in_seconds else role

    @property
    def is_in_seconds(self) -> bool:
        """Whether a column that speaks of epochs holds their times, and not their numbers."""
        values = [value for cell in self.cells if (value := number(cell)) is not None]
        named = re.search(r"time|onset|\b(?:s|sec|seconds|ms|min)\b", plain(self.title))
        return bool(named) or (len(values) > 2 and all((v - values[0]) % 30 == 0 for v in values))

    def mostly(self, parse: Callable[[str], object]) -> bool:
        filled = [cell for cell in self.cells[:2000] if cell]
        return 2 * sum(parse(cell) is not None for cell in filled) > len(filled)

    def rises(self, by: float | None = None) -> bool:
        """Whether its numbers mostly rise from row to row, by any amount or by a given one."""
        values = [value for cell in self.cells[:2000] if (value := number(cell)) is not None]
        rises = [b > a if by is None else b - a == by for a, b in pairwise(values)]
        return bool(rises) and sum(rises) >= 0.8 * len(rises)


def _role(title: str) -> str | None:
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title))
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, words)), None)


def _is_value(cell: str) -> bool:
    return (
        number(cell) is not None or time_of_day(cell) is not None or named_stage(cell) is not None
    )


def split_columns(rows: list[Row]) -> tuple[list[Column], list[str]]:
    """Return the columns under the header, or under any title, and notes on what was skipped."""
    if len(rows) == 1 and len(rows[0]) > 3:  # all stages on one line
        rows = [[cell] for cell in rows[0]]
    tail = rows[-200:]
    wide = 2 * sum(sum(map(bool, row)) > 1 for row in tail) > len(tail)
    header, first = _find_header(rows) if wide else ([], 0)
    if not header:
        uses = Counter(map(tuple, rows))  # A line of a list that comes again is no title.
        records = (
            i
            for i, row in enumerate(rows)
            if _is_record(row, wide)
            or (not wide and uses[tuple(row)] > 1 and _role(row[0]) != "stage")
        )
        first = next(records, 0)
        if first and (sum(map(bool, rows[first - 1])) > 1) == wide:
            header = rows[first - 1] if len(rows[first - 1]) == len(rows[first]) else []
    notes = []
    if first and not wide and (first > 1 or _role(" ".join(rows[0])) is None):
        notes.append(f"The first epoch is taken to follow {first} title line(s).")
    body = [
        row
        for row in rows[first:]
        if row != header and not all(re.fullmatch(r"(\[.*\])?|[-=]{3,}", cell) for cell in row)
    ]
    width = min(max(map(len, [header, *body])), 256)
    titles = [*header, *[""] * width]
    columns = [
        Column(titles[index], [row[index] if index < len(row) else "" for row in body])
        for index in range(width)
    ]
    return [column for column in columns if any(column.cells)], notes


def _find_header(rows: list[Row]) -> tuple[Row, int]:
    header: Row = []
    best = first = 0
    for index, row in enumerate(rows[:200]):
        titles = [cell for cell in row if cell]
        if any(t.endswith(":") or (_is_value(t) and len(t) > 1) or t.isdigit() for t in titles):
            continue
        score = sum(_role(title) is not None for title in titles)
        # Ties go to the later row, since titles come first, unless it is the header repeated.
        if len(titles) > 1 and score >= max(best, 1) and row != header:
            best, header, first = score, row, index + 1
    return header, first


def _is_record(row: Row, wide: bool) -> bool:
    cells = [cell for cell in row if cell] or [""]
    if wide:
        return (len(cells) > 1 and _is_value(cells[0])) or sum(map(_is_value, cells)) > 1
    # A short unknown word could be a stage, and skipping it would shift the whole night.
    doubtful = _role(cells[0]) is None and len(cells[0]) <= 3
    return _is_value(cells[0]) or doubtful or (looks_like_stage(cells[0]) and " " in cells[0])


def stage_column(columns: list[Column], name: str, options: HypnogramOptions) -> Column:
    """Return the one column of stages, or ask which it is."""
    labels = [column.title or str(index) for index, column in enumerate(columns, start=1)]
    if options.stage_column is not None:
        for label, column in zip(labels, columns, strict=True):
            if plain(label) == plain(options.stage_column):
                return column
        if len(columns) > 1:
            raise HypnotorchError(
                f"{name} has no column '{options.stage_column}'. Its columns are "
                f"{listing(labels, most=20)}: choose one with {options.flag('stage_column')}."
            )
    if not columns or all(column.role == "epoch" for column in columns):
        raise NoStagesError(
            f"{name} holds no sleep stages, only a header or epoch numbers. Export it again."
        )
    if len(columns) == 1:
        return columns[0]
    stages = {c: translate(c.cells, name, options, codes=False)[0] for c in columns}
    numeric = [column for column in columns if column.mostly(integer_code)]
    named = [
        column
        for column in columns
        if column not in numeric and set(stages[column].values()) - {UNSCORED}
    ]
    coded = [column for column in numeric if column.role == "stage"]
    if titled := [column for column in named if column.role in ("stage", "event")]:
        named = titled
    else:  # A subject S1 or a night N2 in every row is no stage.
        varied = [column for column in named if len(set(column.cells)) > 1]
        coded = coded or [column for column in numeric if column.role == "event"]
        if not coded and not varied:
            coded = [column for column in numeric if column.role is None and _few_codes(column)]
        named = varied if varied or coded else named
    # Codes that merely restate a column of names are no second opinion.
    coded = [c for c in coded if not any(_restates(c, other) for other in named)]
    candidates = named + coded
    if not candidates:
        titled = [column for column in columns if column.role in ("stage", "event")]
        if len(titled) == 1:
            return titled[0]
        raise NoStagesError(
            f"{name} holds no sleep stages that are recognised. Its columns are "
            f"{listing(labels, most=20)}: name the right one with {options.flag('stage_column')}."
        )

    def disagree(a: Column, b: Column) -> bool:
        pairs = zip(map(stages[a].get, a.cells), map(stages[b].get, b.cells), strict=True)
        return any(x is not None and y is not None and x != y for x, y in pairs)

    if len(candidates) > 1 and (coded or any(disagree(a, b) for a, b in combinations(named, 2))):
        choices = [label for label, c in zip(labels, columns, strict=True) if c in candidates]
        raise HypnotorchError(
            f"{name} has more than one column of stages: {listing(choices)}. "
            f"Choose one, like {options.flag('stage_column', choices[0])}."
        )

    # RemLogic repeats the stage beside every event, so take the column that tells them apart.
    def preference(column: Column) -> tuple[int, int]:
        events = sum(cell not in stages[column] for cell in column.cells if cell)
        return events * (column.role == "event"), sum(map(bool, column.cells))

    return max(candidates, key=preference)


def _few_codes(column: Column) -> bool:
    codes = [code for cell in column.cells if (code := integer_code(cell)) is not None]
    return max(map(abs, codes)) < 20 and not column.rises(by=1)


def _restates(codes: Column, names: Column) -> bool:
    pairs = set(zip(codes.cells, names.cells, strict=True))
    return len(pairs) == len(set(codes.cells)) == len(set(names.cells))
