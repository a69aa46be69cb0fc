"""A scored night, and the four files that it is saved as."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.files import write_csv, write_json
from hypnotorch.hypnogram import (
    STAGES,
    Stages,
    Start,
    sleep_statistics,
)
from hypnotorch.io.hypnograms import is_prediction, write_hypnogram
from hypnotorch.io.limits import first_bytes
from hypnotorch.models.storage import Pipeline
from hypnotorch.reports import figures, night
from hypnotorch.reports.page import write_page

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Details:
    """What only the written files need."""

    codes: Stages
    expert: Stages | None
    start: Start | None
    spectra: NDArray[np.float32]
    network: str
    pipeline: Pipeline


@dataclass(frozen=True)
class ScoredNight:
    """One row for each epoch, or for each shorter segment."""

    name: str
    onsets: NDArray[np.float64] = field(repr=False)  # seconds from the start of the recording
    duration: float  # of each row, in seconds
    stages: list[str] = field(repr=False)  # W, N1, N2, N3, R, or ? for a gap or flat signal
    probabilities: NDArray[np.float32] = field(repr=False)  # (rows, 5); NaN where the stage is ?
    statistics: dict[str, Any]
    agreement: dict[str, Any] | None  # with the expert's hypnogram, if one was given
    channels: list[str]
    warnings: list[str]
    _details: Details = field(repr=False)

    def save(self, folder: PathLike, name: str | None = None) -> Path:
        """Write NAME.csv, NAME-Hypnogram.edf, NAME.json and NAME.html; return the last."""
        folder, name, details = Path(folder), name or self.name, self._details
        _check_free(folder, name)
        rows = (
            [round(onset, 6), self.duration, stage]
            + ([""] * 6 if stage == "?" else [round(p, 6) for p in (max(shares), *shares)])
            for onset, stage, shares in zip(
                self.onsets.tolist(), self.stages, self.probabilities.tolist(), strict=True
            )
        )
        header = ["onset", "duration", "stage", "confidence", *(f"p_{stage}" for stage in STAGES)]
        write_csv(folder / f"{name}.csv", header, rows)
        write_hypnogram(
            folder / f"{name}-Hypnogram.edf",
            details.codes,
            self.onsets[0],
            self.duration,
            details.start,
        )
        trained_on = details.pipeline.trained_on
        context = {
            "channels": self.channels,
            "warnings": self.warnings,
            "agreement": self.agreement,
            "trained_on": trained_on.summary() if trained_on else "data that is not recorded",
            "simulated_model": bool(trained_on and trained_on.simulated),
        }
        write_json(
            folder / f"{name}.json",
            {"format_version": FORMAT_VERSION, **self.statistics, **context},
        )
        self._write_report(folder / f"{name}.html", context)
        return folder / f"{name}.html"

    def _write_report(self, path: Path, context: dict[str, Any]) -> None:
        details = self._details
        edges = np.append(self.onsets, self.onsets[-1] + self.duration)
        shown = (edges, details.codes, self.probabilities)
        write_page(
            path,
            "night.html",
            **context,
            name=self.name,
            period=" to ".join(night.time_label(edge, details.start) for edge in edges[[0, -1]]),
            statistics=self.statistics,
            expert=None if details.expert is None else sleep_statistics(details.expert),
            overview=night.overview(
                *shown, details.expert, details.spectra, self.channels[0], details.start
            ),
            stretches=night.least_certain(*shown, details.start),
            confusion=self.agreement and figures.confusion(self.agreement["confusion"]),
            facts={
                "Channels": listing(self.channels, most=30),
                "Preprocessing": details.pipeline.preprocessing.describe(),
                "Network": details.network,
                "Trained on": f"{context['trained_on']}; {listing(details.pipeline.channels)}",
                "Warnings": "see above" if self.warnings else "none",
            },
        )


def _check_free(folder: Path, name: str) -> None:
    """Replace our own files only: an expert's scoring may well have one of these names."""
    for path in (folder / f"{name}.csv", folder / f"{name}-Hypnogram.edf", folder / f"{name}.json"):
        if not path.is_file() or not path.stat().st_size or is_prediction(path):
            continue
        if b'"time_in_bed_minutes"' not in first_bytes(path, 256):
            raise HypnotorchError(
                f"{path} exists and was not written by hypnotorch, so it is left alone. "
                "Choose another --out folder."
            )
