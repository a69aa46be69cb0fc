"""A split as a table: the columns `subject` and `split`, or `subject` and `fold`."""

from collections.abc import Sequence
from pathlib import Path

from hypnotorch.data.sources.source import Cohorts, subjects_named
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.io.tables import normalise_name, parse_number, read_records

_PARTS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}


def read_split_file(
    path: Path, known: Sequence[str], cohorts: Cohorts | None
) -> tuple[dict[str, str | int], list[str]]:
    """Return the part or the fold of each known subject, and the names that match nobody."""
    rows = read_records(path, ["subject"])
    columns = {"split", "fold"} & set(rows[0] if rows else ())
    if len(columns) != 1:
        raise HypnotorchError(f"{path} needs rows with a subject, and either a split or a fold.")
    (column,) = columns
    places: dict[str, str | int] = {}
    absent, exact = [], set(known)
    for row in rows:
        name, place = row["subject"], _place(row[column], column)
        if place is None or not name:
            choices = "train, val or test" if column == "split" else "a whole number"
            raise HypnotorchError(
                f"{path} gives '{name}' the {column} '{row[column]}'. "
                f"Write a subject and {choices}."
            )
        found = [name] if name in exact else subjects_named(name, known, cohorts or {})
        if len(found) > 1:
            raise HypnotorchError(f"{path} names '{name}', which could be {listing(found)}.")
        if not found:
            absent.append(name)
        elif places.setdefault(found[0], place) != place:
            raise HypnotorchError(
                f"{path} has {found[0]} in {places[found[0]]} and in {place}, which would leak. "
                "Keep one."
            )
    if not places:
        raise HypnotorchError(
            f"{path} names none of the subjects. Write them like {listing(known, most=3)}."
        )
    return places, absent


def _place(cell: str, column: str) -> str | int | None:
    if column == "split":
        return _PARTS.get(normalise_name(cell))
    number = parse_number(cell)
    return int(number) if number is not None and number.is_integer() else None
