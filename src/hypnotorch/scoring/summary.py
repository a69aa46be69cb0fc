"""summary.csv: a row for each recording of one command."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hypnotorch.evaluation.statistics import flat_statistics
from hypnotorch.files import foreign_file_error, write_records
from hypnotorch.io.limits import first_bytes
from hypnotorch.scoring.cohort import NightResult


class SummaryTable:
    """The table of a command that scores several recordings."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "summary.csv"
        taken = self.path.is_file() and self.path.stat().st_size
        if taken and not first_bytes(self.path, 64).startswith(b"recording,name,"):
            raise foreign_file_error(self.path)

    def write(self, outcomes: Sequence[NightResult]) -> Path:
        """Write a row for each night, and return the table's path."""
        rows = [
            {"recording": str(outcome.path), "name": outcome.name} | _cells(outcome.result or {})
            for outcome in outcomes
        ]
        blank = dict.fromkeys(key for row in rows for key in row)
        errors = ({"fault": outcome.error} for outcome in outcomes)
        write_records(self.path, [blank | row | f for row, f in zip(rows, errors, strict=True)])
        return self.path


def _cells(result: dict[str, Any]) -> dict[str, Any]:
    if not result:
        return {}
    row: dict[str, Any] = flat_statistics(result)
    row |= {f"span_{key}": value for key, value in result["span"].items()}
    phases = {f"{name}_": phase for name, phase in result.get("light_phase", {}).items()}
    for prefix, part in ({"": result} | phases).items():
        for stage, bouts in part.get("bouts", {}).items():
            row[f"{prefix}{stage}_bouts"] = bouts["count"]
            row[f"{prefix}{stage}_bout_seconds"] = bouts["mean_seconds"]
        row |= {f"{prefix}{s}_percent": share for s, share in part.get("percent", {}).items()}
    row = {k: round(v, 3) if isinstance(v, float) else v for k, v in row.items()}
    return row | {
        "channels": "; ".join(result["channels"]),
        "warnings": " ".join(result["warnings"]),
    }
