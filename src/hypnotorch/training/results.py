"""Testing a trained network, and writing what came of it."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.errors import listing
from hypnotorch.evaluation.agreement import HEADLINE, formatted
from hypnotorch.evaluation.inference import predict_night
from hypnotorch.evaluation.metrics import NightPrediction, score_nights
from hypnotorch.evaluation.runs import FORMAT_VERSION, METRICS
from hypnotorch.files import write_csv, write_json
from hypnotorch.hypnogram import STAGES, UNSCORED
from hypnotorch.models import Network, SincShallowNet
from hypnotorch.reports import figures, run
from hypnotorch.reports.page import write_page
from hypnotorch.terminal import print_table, progress_bar
from hypnotorch.training.networks import unwrapped

log = logging.getLogger(__name__)

_HYPNOGRAMS_SHOWN = 6


@dataclass
class Results:
    metrics: dict[str, Any]
    predictions: dict[str, list[NightPrediction]] = field(default_factory=dict)
    figures: dict[str, bytes] = field(default_factory=dict)  # PNG files by name
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def empty(cls, simulated: bool) -> "Results":
        return cls(
            {"format_version": FORMAT_VERSION, "simulated": simulated, "test": None, "val": None}
        )

    @property
    def shown(self) -> str | None:
        """The part of the split that the report is about."""
        return next((part for part in ("test", "val") if self.metrics[part]), None)

    def summary(self) -> dict[str, dict[str, Any]]:
        baseline = self.metrics.get("random_encoder") or {}
        rows = {
            "validation": self.metrics["val"],
            "validation, untrained encoder": baseline.get("val"),
            "test": self.metrics["test"],
            "test, untrained encoder": baseline.get("test"),
        }
        return {name: scores for name, scores in rows.items() if scores}


def predict(network: Network, data: SleepDataModule, part: str) -> list[NightPrediction]:
    nights = [night for night in data.part(part) if (night.windows.stages != UNSCORED).any()]
    with progress_bar() as bar:
        return [
            NightPrediction(
                night.subject,
                night.name,
                night.windows.origin,
                night.windows.stages,
                predict_night(network, night.windows, data.groups).numpy(),
            )
            for night in bar.track(nights, description=f"Scoring the {part} split")
        ]


def score_network(results: Results, network: Network, data: SleepDataModule) -> None:
    for part in ("val", "test"):
        results.predictions[part] = nights = predict(network, data, part)
        results.metrics[part] = score_nights(nights) if nights else None
    if results.shown:
        results.figures["confusion"] = figures.confusion(
            results.metrics[results.shown]["confusion"], truth="Reference"
        )
        results.figures["hypnograms"] = run.hypnograms(
            _best_to_worst(results.predictions[results.shown])
        )
    if isinstance(inner := unwrapped(network), SincShallowNet):
        results.figures["bands"] = run.sinc_bands(
            *(edge.detach().cpu().numpy() for edge in inner.bands())
        )


def write_results(
    results: Results, folder: Path, title: str, data: SleepDataModule, record: dict[str, Any]
) -> None:
    header = ["subject", "recording", "onset", "expert", "stage", *(f"p_{s}" for s in STAGES)]
    write_csv(
        folder / "predictions.csv", header, _prediction_rows(results.predictions.get("test", []))
    )
    if data.needs.preprocessing.ica:
        results.metrics["ica_removed"] = {
            night.name: night.windows.removed for night in data.nights
        }
    pretext = results.metrics.get("pretext") or {}
    facts = {
        "Channels": listing(data.channels, most=30),
        "Preprocessing": data.needs.preprocessing.describe(),
        "Training": listing(data.split.train, most=200),
        "Validation": listing(data.split.val, most=200),
        "Test": listing(data.split.test, most=200),
        "Seed": record["seed"],
        "Git commit": record["git_commit"] or "none",
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }
    write_page(
        folder / "report.html",
        "run.html",
        title=title,
        metrics=results.metrics,
        shown={"val": "validation"}.get(results.shown or "", results.shown),
        scores=results.shown and results.metrics[results.shown],
        summary=results.summary(),
        pretext=pretext.get("test") or pretext.get("val"),
        figures=results.figures,
        warnings=results.warnings,
        facts=facts,
        config=OmegaConf.to_yaml(record["config"]),
    )
    write_json(folder / METRICS, results.metrics)  # Last, because it marks the run as finished.


def print_summary(results: Results, folder: Path) -> None:
    rows = [
        [name, *(formatted(scores[key]) for key in HEADLINE), f"{scores['n_epochs']:,}"]
        for name, scores in results.summary().items()
    ]
    pretext = results.metrics.get("pretext") or {}
    if scores := pretext.get("test"):
        rows.append(["test, pretext task", *(formatted(scores[key]) for key in HEADLINE), ""])
    if rows:
        print_table(["", *HEADLINE.values(), "Epochs"], rows)
    if results.metrics["simulated"]:
        print("Simulated data: this shows that the pipeline works, and is no measure of accuracy.")
    if (folder / "model").exists():
        print(f"Model:  {folder / 'model'}")
    print(f"Report: {folder / 'report.html'}", flush=True)


def _prediction_rows(nights: Sequence[NightPrediction]) -> Iterator[list[Any]]:
    for night in nights:
        for onset, expert, shares in zip(
            night.onsets, night.expert, night.probabilities, strict=True
        ):
            if expert != UNSCORED:
                stages = STAGES[expert], STAGES[shares.argmax()]
                rounded = (round(share, 6) for share in shares.tolist())
                yield [night.subject, night.recording, round(float(onset), 3), *stages, *rounded]


def _best_to_worst(nights: Sequence[NightPrediction]) -> list[NightPrediction]:
    def error_rate(night: NightPrediction) -> float:
        return float(
            (night.probabilities.argmax(1) != night.expert)[night.expert != UNSCORED].mean()
        )

    ranked = sorted(nights, key=error_rate)
    places = np.linspace(0, len(ranked) - 1, min(len(ranked), _HYPNOGRAMS_SHOWN))
    return [ranked[round(place)] for place in places]
