"""Choosing the column that holds a table's stages."""

import re
from itertools import combinations, groupby

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.io.hypnograms.stage_names import (
    HypnogramOptions,
    NoStagesError,
    SeveralScoringsError,
    is_stage,
)
from hypnotorch.io.hypnograms.table import BLANKS, SAMPLE_ROWS, Column
from hypnotorch.io.hypnograms.vocabulary import described_stage, integer_code, named_stage
from hypnotorch.io.tables import normalise_name
from hypnotorch.naming import option

_NIGHT_TITLE = re.compile(r"(subject|participant|patient|night|recording)( ?(id|no))?")


def count_named_rows(column: Column, options: HypnogramOptions) -> int:
    """Return how many rows give a stage by name, or by a code that the file explains."""
    if any(map(described_stage, column.levels.values())):
        return len(column.cells)
    if column.is_clock or (column.is_numeric and not _few_values(column)):
        return 0
    named = (cell for cell in stage_labels(column, options) if integer_code(cell) is None)
    return sum(column.counts[cell] for cell in named)


def stage_labels(column: Column, options: HypnogramOptions) -> set[str]:
    """Return the cells that are scored stages by their names or by the stage map."""
    cells = column.counts if options.stage_map else column.names
    return {cell for cell in cells if is_stage(cell, options)}


def _few_values(column: Column) -> bool:
    return len(set(column.cells[:SAMPLE_ROWS])) <= 20


def could_be_codes(column: Column) -> bool:
    """Whether a column holds a few different whole numbers."""
    is_few = column.is_integer and _few_values(column) and not column.rises(by=1)
    return is_few and 2 * _rows_filled(column) > len(column.cells)


def named_column(columns: list[Column], options: HypnogramOptions) -> Column | None:
    """Return the column that the user named, if this table has it."""
    wanted = normalise_name(options.stage_column or "")
    return next((c for c in columns if wanted and normalise_name(c.label) == wanted), None)


def refuse_several_nights(columns: list[Column], name: str) -> None:
    """Refuse a table without times whose rows go on from one subject or night to the next."""
    if len(columns) == 1 or any(c.role in ("time", "epoch", "sample") for c in columns):
        return  # Times that begin again are refused as they are read.
    for column in columns:
        if not _NIGHT_TITLE.fullmatch(normalise_name(column.title)):
            continue
        blocks = [cell for cell, _ in groupby(filter(None, column.cells))]
        nights = [cell for cell in blocks if column.counts[cell] > 1]
        if len(nights) > 1 and len(blocks) == len(set(blocks)):
            raise HypnotorchError(
                f"{name} holds several nights: its column '{column.title}' has "
                f"{listing(nights)}. Save each night in a file of its own."
            )


def stage_column(columns: list[Column], name: str, options: HypnogramOptions) -> Column:
    """Return the one column of stages, or ask which it is."""
    labels = listing((column.label for column in columns), most=20)
    if chosen := named_column(columns, options):
        return chosen
    if options.stage_column is not None and len(columns) > 1:
        raise HypnotorchError(
            f"{name} has no column '{options.stage_column}'. Its columns are {labels}: "
            f"choose one with {option('stage_column')}."
        )
    if all(column.role == "epoch" and column.rises() for column in columns):
        raise NoStagesError(
            f"{name} holds no sleep stages, only a header or epoch numbers. Export it again."
        )
    if len(columns) == 1:
        return columns[0]
    candidates = _candidates(columns, options)
    if not candidates:
        raise NoStagesError(
            f"{name} holds no sleep stages that are recognised. Its columns are {labels}: "
            f"name the right one with {option('stage_column')}."
        )
    if any(_disagree(a, b) for a, b in combinations(candidates, 2)):
        choices = [column.label for column in columns if column in candidates]
        flags = " or ".join(option("stage_column", choice) for choice in choices[:4])
        raise SeveralScoringsError(
            f"{name} has more than one column of stages: {listing(choices)}. Choose with {flags}.",
            choices,
        )

    # RemLogic repeats the stage beside every event, so take the column that tells them apart.
    def preference(column: Column) -> tuple[int, int]:
        events = sum(n for cell, n in column.counts.items() if cell and cell not in column.names)
        return events * (column.role == "event"), _rows_filled(column)

    return max(candidates, key=preference) if len(candidates) > 1 else candidates[0]


def _candidates(columns: list[Column], options: HypnogramOptions) -> list[Column]:
    """Return the columns with the best claim, by what they hold and then by their titles."""
    counts = {column: count_named_rows(column, options) for column in columns}
    titled_codes = [c for c in columns if c.role == "stage" and c.is_integer and not counts[c]]
    mixed = [c for c in columns if counts[c] and c.is_integer]  # like W, 1, 2, 3 and R
    most = max(*counts.values(), 0, *map(_rows_filled, titled_codes + mixed))
    by_epoch = any(column.role == "epoch" and column.rises(by=1) for column in columns)

    def is_remarks(column: Column) -> bool:
        """Whether it holds remarks on the stages, of which a few happen to say "Awake"."""
        is_beside = by_epoch or _rows_filled(column) < 0.95 * most
        return column.role != "stage" and is_beside and 2 * counts[column] < most

    named = [column for column in columns if counts[column] and not is_remarks(column)]
    codes = [column for column in columns if not counts[column] and could_be_codes(column)]
    # A subject S1 or a night N2 in every row is no stage, unless nothing else is.
    varied = [column for column in named if len(column.counts) > 1]
    titled = [column for column in columns if column.role in ("stage", "event")]
    claims = (
        [column for column in named if column in titled] + titled_codes,
        varied + [column for column in codes if column.role == "event"],
        [
            column
            for column in codes
            if column.role is None and len(column.counts) > 1 and not column.rises()
        ],
        named,
        [column for column in titled if column.role == "stage"],
        titled if len(titled) == 1 else [],
    )
    best = next(filter(None, claims), [])
    if best == titled_codes:
        best = varied + best
    # Codes that merely restate a column of names are no second opinion.
    names = [column for column in best if not column.is_integer]
    return [c for c in best if c in names or not any(_restates(c, other) for other in names)]


def _rows_filled(column: Column) -> int:
    return sum(n for cell, n in column.counts.items() if cell.lower() not in BLANKS)


def _disagree(a: Column, b: Column) -> bool:
    if a.is_integer or b.is_integer:
        return True
    pairs = [tuple(map(named_stage, pair)) for pair in set(zip(a.cells, b.cells, strict=True))]
    both = [{x.replace("N4", "N3"), y.replace("N4", "N3")} for x, y in pairs if x and y]
    return not both or any(len(names) > 1 for names in both)


def _restates(codes: Column, names: Column) -> bool:
    pairs = set(zip(codes.cells, names.cells, strict=True))
    return len(pairs) == len(names.counts) and len(codes.counts) >= len(pairs) - 2
