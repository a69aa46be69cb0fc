"""index.html: a row for each night of a folder, with those that need a look first."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from hypnotorch.io.tables import parse_number
from hypnotorch.reports.page import write_page

_LEVELS = {
    "W": 0,
    "R": 1,
    "N1": 2,
    "Light": 2.5,
    "N2": 3,
    "NREM": 3,
    "Sleep": 3,
    "N3": 4,
    "Deep": 4,
}


class IndexRow(NamedTuple):
    """What the page shows of a night. One that failed has its error as a doubt, and no more."""

    name: str
    statistics: Mapping[str, Any]
    epochs: Sequence[Mapping[str, str]]  # the rows of its CSV file
    doubts: list[str]
    warnings: list[str]
    links: dict[str, str]  # file names by their titles

    @property
    def confidence(self) -> float | None:
        """The mean over its staged epochs."""
        found = [parse_number(row.get("confidence") or "") for row in self.epochs]
        values = [value for value in found if value is not None]
        return sum(values) / len(values) if values else None

    @property
    def hypnogram(self) -> str:
        """An SVG path, with a unit of width for each epoch."""
        steps, place, pen = [], 0, "M"
        for stage, run in groupby(row.get("stage") for row in self.epochs):
            first, place = place, place + len(list(run))
            if stage in _LEVELS:
                steps.append(f"{pen}{first} {_LEVELS[stage]}H{place}")
            pen = "L" if stage in _LEVELS else "M"
        return "".join(steps)


def write_index(path: Path, rows: Sequence[IndexRow]) -> None:
    """Write the page."""
    ordered = sorted(rows, key=lambda row: (not row.doubts, not row.statistics, row.name))
    write_page(
        path,
        "index.html",
        rows=ordered,
        n_failed=sum(not row.statistics for row in rows),
        n_doubtful=sum(bool(row.doubts and row.statistics) for row in rows),
        simulated=any(row.statistics.get("simulated_model") for row in rows),
    )
