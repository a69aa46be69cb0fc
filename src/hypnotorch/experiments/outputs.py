"""Testing a run's model, and writing and showing what came of it."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from hypnotorch.data.prepared import PreparedData
from hypnotorch.errors import listing
from hypnotorch.evaluation.agreement import HEADLINE, formatted
from hypnotorch.evaluation.diagnosis import diagnose
from hypnotorch.evaluation.metrics import NightPrediction, mean_over_nights, score_nights
from hypnotorch.evaluation.results import Results, Section
from hypnotorch.evaluation.runs import FORMAT_VERSION, METRICS
from hypnotorch.evaluation.testing import predict
from hypnotorch.experiments.settings import Settings
from hypnotorch.files import write_csv, write_json
from hypnotorch.hypnogram import UNSCORED, StageSet
from hypnotorch.models import Network
from hypnotorch.models.storage import Provenance
from hypnotorch.reports import figures, run
from hypnotorch.reports.page import write_page
from hypnotorch.terminal import print_table

log = logging.getLogger(__name__)

_HYPNOGRAMS_SHOWN = 6


def new_results(data: PreparedData, trained_on: Provenance | None) -> Results:
    simulated = data.simulated or bool(trained_on and trained_on.simulated)
    metrics = {"format_version": FORMAT_VERSION, "simulated": simulated}
    return Results(metrics | dict.fromkeys(["test", "val", "train"]), warnings=[*data.warnings])


def title(settings: Settings) -> str:
    task = "" if settings.ssl.name == "none" else f" with {settings.ssl.name.replace('_', ' ')}"
    tuned = ", fine-tuned" if settings.run.init and not task else ""
    return f"{settings.model.name}{task}{tuned} on {settings.data.name}"


def announce(folder: Path, settings: Settings, data: PreparedData, device: str) -> None:
    train, val, test = data.split
    log.info(
        f"Subjects: {len(train)} to train on, {len(val)} to validate, {len(test)} to test. "
        f"Device: {device}. Folder: {folder}"
    )
    if not val:
        log.info(
            "Without validation subjects there is no early stopping: the last weights are kept."
        )
    if settings.origin:
        log.info(f"The network, its channels and its preprocessing come from {settings.origin}.")


def add_test(results: Results, model: Network, data: PreparedData) -> None:
    """Score every split, the training one too: it tells a fault from a poor transfer."""
    for plot in model.plots():
        results.figures[plot.name] = run.on_axes(plot.draw)
        results.sections.append(Section(plot.title, figure=plot.name))
    if not model.input_pipeline().stages:
        return
    for part in ("train", "val", "test"):
        results.predictions[part] = predict(model, data, part)
        results.metrics[part] = score_nights(results.predictions[part])
    results.metrics["mean_over_nights"] = mean_over_nights(results.predictions["test"])
    for warning in diagnose(results.predictions, trained=bool(data.split.train)):
        log.warning(warning)
        results.warnings.append(warning)
    if shown := results.shown:
        matrix, nights = results.metrics[shown]["confusion"], results.predictions[shown]
        results.figures["confusion"] = figures.confusion(matrix, data.stage_set.names, "Reference")
        results.figures["hypnograms"] = run.hypnograms(_best_to_worst(nights), data.stage_set)


def write(
    results: Results,
    folder: Path,
    heading: str,
    data: PreparedData,
    record: dict[str, Any],
    model: Network,
) -> None:
    stage_set, steps = data.stage_set, data.needs.preprocessing
    header = ["subject", "recording", "onset", "expert", "stage"]
    write_csv(
        folder / "predictions.csv",
        [*header, *(f"p_{stage}" for stage in stage_set.names)],
        _prediction_rows(results.predictions.get("test", []), stage_set),
    )
    results.metrics |= {"stages": list(stage_set.names), "warnings": results.warnings}
    if steps.ica:
        results.metrics["ica_removed"] = {
            night.name: night.windows.removed for night in data.nights
        }
    trained_on = model.input_pipeline().trained_on
    facts = {
        "Model trained on": trained_on.summary() if trained_on else "data that is not recorded",
        "Channels": listing(data.channels, most=30),
        "Preprocessing": steps.describe(),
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
        title=heading,
        metrics=results.metrics,
        shown="validation" if results.shown == "val" else results.shown,
        scores=results.metrics[results.shown] if results.shown else None,
        several_cohorts=any(night.cohort for night in data.nights),
        summary=results.summary(),
        sections=results.sections,
        figures=results.figures,
        warnings=results.warnings,
        facts=facts,
        config=OmegaConf.to_yaml(record["config"]),
    )
    write_json(folder / METRICS, results.metrics)  # Last, because it marks the run as finished.


def print_summary(results: Results, folder: Path) -> None:
    summary = results.summary()
    cohorts = (results.metrics["test"] or {}).get("per_cohort", {})
    if len(cohorts) > 1:
        summary |= {f"test, {cohort}": scores for cohort, scores in cohorts.items()}
    rows = []
    for name, scores in summary.items():
        count = f"{scores['n_epochs']:,}" if "n_epochs" in scores else ""
        rows.append([name, *(formatted(scores[key]) for key in HEADLINE), count])
    if rows:
        print_table(["", *HEADLINE.values(), "Epochs"], rows)
    if results.metrics["simulated"]:
        print("Simulated data: this shows that the pipeline works, and is no measure of accuracy.")
    if (folder / "model").exists():
        print(f"Model:  {folder / 'model'}")
    print(f"Report: {folder / 'report.html'}", flush=True)


def _prediction_rows(nights: Sequence[NightPrediction], stage_set: StageSet) -> Iterator[list[Any]]:
    for night in nights:
        for onset, expert, shares in zip(
            night.onsets, night.expert, night.probabilities, strict=True
        ):
            if expert != UNSCORED:
                stages = stage_set.name(expert), stage_set.name(shares.argmax())
                rounded = (round(share, 6) for share in shares.tolist())
                yield [night.subject, night.recording, round(float(onset), 3), *stages, *rounded]


def _best_to_worst(nights: Sequence[NightPrediction]) -> list[NightPrediction]:
    def error_rate(night: NightPrediction) -> float:
        return float((night.predicted != night.expert)[night.expert != UNSCORED].mean())

    ranked = sorted(nights, key=error_rate)
    places = np.linspace(0, len(ranked) - 1, min(len(ranked), _HYPNOGRAMS_SHOWN))
    return [ranked[round(place)] for place in places]
