"""summary.csv: a row for each recording of one command."""

from pathlib import Path
from typing import Any

from hypnotorch.errors import HypnotorchError
from hypnotorch.files import write_records
from hypnotorch.io.limits import first_bytes
from hypnotorch.scoring.night import ScoredNight


class Summary:
    def __init__(self, folder: Path) -> None:
        self.path, self.rows = folder / "summary.csv", list[dict[str, Any]]()
        taken = self.path.is_file() and self.path.stat().st_size
        if taken and not first_bytes(self.path, 64).startswith(b"recording,name,"):
            raise HypnotorchError(
                f"{self.path} exists and was not written by hypnotorch, so it is left alone. "
                "Choose another --out folder."
            )

    def add(self, path: Path, name: str, night: ScoredNight) -> None:
        row = {"recording": str(path), "name": name, **night.statistics}
        row |= {f"{stage}_minutes": value for stage, value in row.pop("stage_minutes").items()}
        row["unscored_minutes"] = row.pop("?_minutes")
        row |= {f"{s}_percent": value for s, value in row.pop("stage_percent_of_sleep").items()}
        row |= {f"span_{key}": value for key, value in row.pop("span").items()}
        row = {k: round(v, 3) if isinstance(v, float) else v for k, v in row.items()}
        texts = {"channels": "; ".join(night.channels), "warnings": " ".join(night.warnings)}
        self.rows.append(row | texts)

    def add_fault(self, path: Path, name: str, fault: str) -> None:
        self.rows.append({"recording": str(path), "name": name, "fault": fault})

    def write(self) -> Path:
        keys = dict.fromkeys(key for row in self.rows for key in row if key != "fault")
        write_records(self.path, [keys | {"fault": None} | row for row in self.rows])
        return self.path
