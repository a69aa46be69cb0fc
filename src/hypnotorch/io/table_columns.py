"""Finding the header of a hypnogram table, and what each column holds."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.io.clock import time_of_day
from hypnotorch.io.stage_names import (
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
    "sample": r"sample|offset",
    "duration": r"durat|duree|dauer|duracion|length|\bdur\b",
    "end": r"\b(?:end|stop|fin|ende|endzeit|endtime|to)\b",
    "stage": r"stag|stad|hypno|scor|phase|\bstate\b",
    "time": r"onset|start|begin|debut|time|clock|heure|zeit|hora|elapsed|\bsec(?:ond)?s?\b|^from$",
    "epoch": r"epo[cq]|^(?:#|no|nr|n|index|page)$",
    "date": r"date|datum|fecha|\bday\b",
    "event": r"event|evenement|ereignis|annot|descr|label|trial type|value|code|class|sleep",
}


@dataclass
class Column:
    title: str
    cells: list[str]

    @property
    def role(self) -> str | None:
        return _role(self.title)

    def mostly(self, parse: Callable[[str], object]) -> bool:
        filled = [cell for cell in self.cells[:2000] if cell]
        return 2 * sum(parse(cell) is not None for cell in filled) > len(filled)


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
        first = next((i for i, row in enumerate(rows) if _is_record(row, wide)), 0)
        if first and (sum(map(bool, rows[first - 1])) > 1) == wide:
            header = rows[first - 1] if len(rows[first - 1]) == len(rows[first]) else []
    notes = []
    if first and not wide and _role(" ".join(rows[first - 1])) is None:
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
    stages = {id(c): translate(c.cells, name, options, codes=False)[0] for c in columns}
    numeric = [column for column in columns if column.mostly(integer_code)]
    named = [
        column
        for column in columns
        if column not in numeric and set(stages[id(column)].values()) - {UNSCORED}
    ]
    named = [column for column in named if column.role in ("stage", "event")] or named
    coded = [column for column in numeric if column.role == "stage"]
    if not named and not coded:
        coded = [column for column in numeric if column.role == "event"] or [
            column for column in numeric if column.role is None and _few_codes(column)
        ]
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
        pairs = zip(map(stages[id(a)].get, a.cells), map(stages[id(b)].get, b.cells), strict=True)
        return any(x is not None and y is not None and x != y for x, y in pairs)

    if len(candidates) > 1 and (coded or any(disagree(a, b) for a, b in combinations(named, 2))):
        choices = [label for label, c in zip(labels, columns, strict=True) if c in candidates]
        raise HypnotorchError(
            f"{name} has more than one column of stages: {listing(choices)}. "
            f"Choose one, like {options.flag('stage_column', choices[0])}."
        )

    # RemLogic repeats the stage beside every event, so take the column that tells them apart.
    def preference(column: Column) -> tuple[int, int]:
        events = sum(cell not in stages[id(column)] for cell in column.cells if cell)
        return events * (column.role == "event"), sum(map(bool, column.cells))

    return max(candidates, key=preference)


def _few_codes(column: Column) -> bool:
    codes = [code for cell in column.cells if (code := integer_code(cell)) is not None]
    return max(map(abs, codes)) < 20 and not is_counting(column)


def _restates(codes: Column, names: Column) -> bool:
    pairs = set(zip(codes.cells, names.cells, strict=True))
    return len(pairs) == len(set(codes.cells))


def is_counting(column: Column, step: float | None = 1) -> bool:
    """Whether the numbers in `column` mostly rise by `step`, or just rise if that is None."""
    values = [value for cell in column.cells if (value := number(cell)) is not None]
    rises = [b > a if step is None else b - a == step for a, b in pairwise(values)]
    return bool(rises) and sum(rises) >= 0.8 * len(rises)
