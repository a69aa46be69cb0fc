"""The folder of a run. Only this module knows the names of its files."""

import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from hypnotorch.compat.configs import upgrade_config
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.files import (
    atomic,
    read_versioned_json,
    write_csv,
    write_json,
    write_records,
    write_text,
)
from hypnotorch.io.tables import parse_number, read_sheets
from hypnotorch.naming import option

log = logging.getLogger(__name__)

FORMAT_VERSION = 4

_RECORD = "run.json"
_LOCK_SECONDS = 10  # The loader workers of a killed run hold its lock for up to five more.


class RunFolder:
    """The files of one run, which need not exist yet."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.model = path / "model"
        self.report = path / "report.html"
        self.predictions = path / "predictions.csv"
        self.figures = path / "figures"
        self.profile = path / "profile"
        self.checkpoints = path / "checkpoints"
        self.best_checkpoint = self.checkpoints / "best.ckpt"
        self.last_checkpoint = self.checkpoints / "last.ckpt"
        self._metrics, self._split = path / "metrics.json", path / "split.json"
        self._history, self._history_was_blocked = path / "history.csv", False

    @property
    def has_begun(self) -> bool:
        """Whether a run has left its record here."""
        return (self.path / _RECORD).is_file()

    @property
    def has_progress(self) -> bool:
        """Whether there is anything here that a new run would destroy."""
        return self.checkpoints.exists() or self._metrics.exists()

    @cached_property
    def record(self) -> dict[str, Any]:
        """What run.json holds, brought up to today's format."""
        if not self.has_begun:
            raise HypnotorchError(
                f"{self.path} is not a run's folder: it has no {_RECORD}. Runs are under logs/."
            )
        record = read_versioned_json(self.path / _RECORD, FORMAT_VERSION)
        if (version := record["format_version"]) < FORMAT_VERSION:
            record["config"] = upgrade_config(record["config"], version)
            record = {"upgraded_from": version} | record | {"format_version": FORMAT_VERSION}
        return record

    @property
    def config(self) -> dict[str, Any]:
        """The resolved config of the run."""
        return dict(self.record["config"])

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """What metrics.json holds, or nothing until the run has finished."""
        return read_versioned_json(self._metrics, FORMAT_VERSION) if self._metrics.exists() else {}

    @property
    def model_channels(self) -> list[str]:
        """The channels that its model reads, sorted. An evaluation has no model, and so none."""
        path = self.model / "config.json"
        return sorted(json.loads(path.read_bytes()).get("channels") or []) if path.exists() else []

    @property
    def model_fingerprints(self) -> list[str]:
        """The digests of the recordings that its model was trained on."""
        path = self.model / "config.json"
        trained_on = json.loads(path.read_bytes()).get("trained_on") if path.exists() else None
        is_own = trained_on and not self.record.get("encoder")
        return list(trained_on.get("fingerprints", [])) if trained_on and is_own else []

    @property
    def split(self) -> dict[str, list[str]]:
        """The subjects under "train", "val" and "test"."""
        return dict(json.loads(self._split.read_bytes()))

    def training_seconds(self) -> float:
        """Return the time that the run's passes took, validation included."""
        if not self._history.exists():
            return 0.0
        header, *rows = read_sheets(self._history)[0]  # A spreadsheet may have saved it again.
        return sum(parse_number(row[header.index("seconds")]) or 0 for row in rows)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other commands out of the folder: they would take it for a stopped run."""
        from filelock import FileLock, Timeout

        with ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(self.path / ".lock", timeout=_LOCK_SECONDS))
                stack.callback(self._remove_lock)
            except Timeout:
                raise HypnotorchError(
                    f"{self.path} holds a run that is still going. "
                    "Wait for it, stop it, or choose another folder."
                ) from None
            except (OSError, NotImplementedError):
                pass  # Some file systems have no locks, and a finished run may be read-only.
            yield

    def check_is_free(self) -> None:
        """Refuse to start a new run over an earlier one."""
        if self.has_progress:
            raise HypnotorchError(
                f"{self.path} already holds a run. "
                f"Resume it with {option('resume', str(self.path))}, "
                f"or choose another {option('out')}."
            )

    def check_same_data(self, split: dict[str, Any], channels: dict[str, list[str]]) -> None:
        """Refuse to resume on other subjects, or on other channels of a night."""
        saved = self.split if self._split.exists() else split
        if any(saved[part] != subjects for part, subjects in split.items()):
            raise HypnotorchError(
                f"The subjects are no longer those in {self._split}. "
                "Restore the recordings, or start a new run."
            )
        for name, before in self.record.get("channels", {}).items():
            if channels.get(name, before) != before:
                raise HypnotorchError(
                    f"The run read {listing(before)} of {name}, which now gives "
                    f"{listing(channels[name])}. Restore that recording, or start a new run."
                )

    def begin(self, record: dict[str, Any], split: dict[str, Any], config_yaml: str) -> None:
        """Write split.json, split.csv, config.yaml and run.json."""
        for scratch in self.checkpoints.glob(".*.part"):  # left by a kill
            scratch.unlink(missing_ok=True)
        write_json(self._split, split)
        rows = [(subject, part) for part, subjects in split.items() for subject in subjects]
        write_csv(self.path / "split.csv", ["subject", "split"], rows)
        write_text(self.path / "config.yaml", config_yaml)
        self.write_record(record)

    def keep_own_code(self, files: Sequence[Path]) -> None:
        """Copy the user's own modules for the record. Nothing imports them from here."""
        for file in files:
            with atomic(self.path / "own-code" / file.name) as scratch:
                scratch.write_bytes(file.read_bytes())

    def write_record(self, record: dict[str, Any]) -> None:
        """Write run.json."""
        self.record = {"format_version": FORMAT_VERSION} | record
        write_json(self.path / _RECORD, self.record)

    def write_history(self, rows: Sequence[dict[str, Any]], *, is_last: bool = False) -> None:
        """Write history.csv. Windows will not replace it while a spreadsheet has it open."""
        path = self._history
        try:
            write_records(path, rows)
        except PermissionError:
            if is_last:
                write_records(whole := path.with_name("history-whole.csv"), rows)
                log.warning(f"{path} is still open elsewhere, so all passes are in {whole}.")
            elif not self._history_was_blocked:
                log.warning(f"{path} is open elsewhere. It catches up once it is closed.")
            self._history_was_blocked = True

    def write_figures(self, figures: Mapping[str, bytes]) -> dict[str, Path]:
        """Write PNG files for a tracker to upload, and return their paths by name."""
        paths = {name: self.figures / f"{name}.png" for name in figures}
        for name, path in paths.items():
            with atomic(path) as scratch:
                scratch.write_bytes(figures[name])
        return paths

    def write_metrics(self, metrics: dict[str, Any]) -> None:
        """Write metrics.json, which marks the run as finished."""
        self.metrics = {"format_version": FORMAT_VERSION} | metrics
        write_json(self._metrics, self.metrics)

    def _remove_lock(self) -> None:
        with suppress(OSError):  # Windows refuses while it is held.
            (self.path / ".lock").unlink()


def find_runs(paths: list[Path]) -> list[RunFolder]:
    """Return every run at or under `paths`, each once."""
    folders: dict[Path, Path] = {}
    for path in paths:
        found = sorted(path.rglob(_RECORD))
        if not found:
            cause = "holds no runs" if path.exists() else "does not exist"
            raise HypnotorchError(f"{path} {cause}. Give folders of runs or sweeps, such as logs/.")
        folders |= {record.parent.resolve(): record.parent for record in found}
    return [RunFolder(folder) for folder in folders.values()]
