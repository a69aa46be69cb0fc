"""The files of a run's folder that say what it was, and what came of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.migration import upgraded
from hypnotorch.files import read_versioned_json

FORMAT_VERSION = 3
RECORD, METRICS, SPLIT = "run.json", "metrics.json", "split.json"


@dataclass(frozen=True)
class Run:
    folder: Path
    record: dict[str, Any]
    metrics: dict[str, Any] | None  # None until it has finished

    @property
    def config(self) -> dict[str, Any]:
        return dict(self.record["config"])


def read_run(folder: Path) -> Run:
    if not (folder / RECORD).is_file():
        raise HypnotorchError(
            f"{folder} is not a run's folder: it has no {RECORD}. Runs are under logs/."
        )
    record, path = read_versioned_json(folder / RECORD, FORMAT_VERSION), folder / METRICS
    if (version := record["format_version"]) < FORMAT_VERSION:
        record["config"] = upgraded(record["config"], version)
        record = {"upgraded_from": version} | record | {"format_version": FORMAT_VERSION}
    return Run(folder, record, read_versioned_json(path, FORMAT_VERSION) if path.exists() else None)


def find_runs(paths: list[Path]) -> list[Run]:
    """Return every run at or under `paths`, each once."""
    folders: dict[Path, Path] = {}
    for path in paths:
        found = sorted(path.rglob(RECORD))
        if not found:
            cause = "holds no runs" if path.exists() else "does not exist"
            raise HypnotorchError(f"{path} {cause}. Give folders of runs or sweeps, such as logs/.")
        folders |= {record.parent.resolve(): record.parent for record in found}
    return [read_run(folder) for folder in folders.values()]


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= (
            flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat
