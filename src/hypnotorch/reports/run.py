"""The page and the figures of a training or evaluation run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from hypnotorch.data.prepared import PreparedData
from hypnotorch.errors import listing
from hypnotorch.evaluation.confidence import kappa_by_share_set_aside, reliability
from hypnotorch.evaluation.metrics import NightPrediction, scored_epochs
from hypnotorch.evaluation.scores import HEADLINE
from hypnotorch.hypnogram import UNSCORED, Stages, StageSet
from hypnotorch.models.pipeline import pipeline_of
from hypnotorch.networks import Network
from hypnotorch.reports.figures import WIDTH, confusion, draw_hypnogram, png
from hypnotorch.reports.page import write_page
from hypnotorch.reports.style import INK, MUTED, STAGE_COLOURS
from hypnotorch.runs.folder import RunFolder
from hypnotorch.runs.results import SPLITS, Results, Section, summary_rows

_HYPNOGRAMS_SHOWN = 6


def write_report(
    folder: RunFolder,
    title: str,
    data: PreparedData,
    results: Results,
    model: Network,
    history: Sequence[Mapping[str, Any]],
    config_yaml: str,
) -> None:
    """Add the figures of the run to `results`, and write the run's page."""
    split, record, stage_set = results.reported_split, folder.record, data.stage_set
    if history:
        results.figures["curves"] = curves(history)
    for plot in model.plots():
        results.figures[plot.name] = network_plot(plot.draw)
        results.sections.append(Section(plot.title, figure=plot.name))
    trained_on = pipeline_of(model).trained_on
    if split:
        results.figures["confusion"] = confusion(
            results.metrics[split]["confusion"], stage_set.names
        )
        results.figures["hypnograms"] = hypnograms(
            _best_to_worst(results.predictions[split]), stage_set
        )
        results.figures["confidence"] = confidence(*scored_epochs(results.predictions[split]))
    facts = {
        "Model trained on": trained_on.summary() if trained_on else "data that is not recorded",
        **({"Cite": "; ".join(data.citations)} if data.citations else {}),
        "Channels": listing(data.channels, most=30),
        "Preprocessing": data.input_spec.preprocessing.describe(),
        "Training": listing(data.split.train, most=200),
        "Validation": listing(data.split.val, most=200),
        "Test": listing(data.split.test, most=200),
        "Seed": record["seed"],
        "Git commit": record["git_commit"] or "none",
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }
    write_page(
        folder.report,
        "run.html",
        title=title,
        metrics=results.metrics,
        shown=SPLITS[split] if split else None,
        scores=results.metrics[split] if split else None,
        several_cohorts=any(night.cohort for night in data.nights),
        summary=summary_rows(results.metrics),
        sections=results.sections,
        figures=results.figures,
        warnings=results.warnings,
        facts=facts,
        config=config_yaml,
    )


def _best_to_worst(nights: Sequence[NightPrediction]) -> list[NightPrediction]:
    def error_rate(night: NightPrediction) -> float:
        return float((night.predicted != night.expert)[night.expert != UNSCORED].mean())

    ranked = sorted(nights, key=error_rate)
    places = np.linspace(0, len(ranked) - 1, min(len(ranked), _HYPNOGRAMS_SHOWN))
    return [ranked[round(place)] for place in places]


@png
def curves(history: Sequence[Mapping[str, Any]]) -> Figure:
    """Draw the learning curves."""
    phases = list(dict.fromkeys(row["phase"] for row in history))
    figure = Figure(figsize=(WIDTH, 2.6 * len(phases)))
    for phase, cells in zip(
        phases, figure.subfigures(len(phases), squeeze=False).flat, strict=True
    ):
        rows = [row for row in history if row["phase"] == phase]
        shown = ("loss", "accuracy") if phase == "pretext" else ("loss", "macro_f1", "kappa")
        panels = [p for p in shown if any(f"val_{p}" in r or f"train_{p}" in r for r in rows)]
        for panel, axes in zip(
            panels, cells.subplots(1, len(panels), squeeze=False).flat, strict=True
        ):
            for part, label, colour in (
                ("train", "training", MUTED),
                ("val", "validation", STAGE_COLOURS[2]),
            ):
                if known := [r for r in rows if r.get(f"{part}_{panel}") is not None]:
                    points = [r["epoch"] for r in known], [r[f"{part}_{panel}"] for r in known]
                    axes.plot(*points, ".-", color=colour, label=label, markersize=4)
            if best := [row["epoch"] for row in rows if row["best"] and "val_loss" in row]:
                axes.axvline(best[-1], color=INK, linestyle=":", linewidth=1, label="weights kept")
            title = HEADLINE.get(panel, "Loss")
            if not any(f"train_{panel}" in row for row in rows):
                title += " on validation"
            axes.set(title=title, xlabel=f"Pass of the phase '{phase}'")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if panel == "loss":
                axes.legend()
    return figure


@png
def hypnograms(nights: Sequence[NightPrediction], stage_set: StageSet) -> Figure:
    """Draw the expert's and the model's hypnogram of each night."""
    figure = Figure(figsize=(WIDTH, 2.5 * len(nights)))
    for night, cell in zip(nights, figure.subfigures(len(nights), squeeze=False).flat, strict=True):
        edges = np.append(night.onsets, night.onsets[-1] + night.epoch_seconds) / 3600
        upper, lower = cell.subplots(2, sharex=True)
        draw_hypnogram(upper, edges, night.expert, stage_set, "Expert")
        draw_hypnogram(lower, edges, night.predicted, stage_set, "Model")
        upper.set_title(night.recording)
        lower.set_xlabel("Hours into the recording")
    return figure


@png
def confidence(probabilities: NDArray[np.float32], expert: Stages) -> Figure:
    """Draw accuracy against confidence, and κ against the share of epochs set aside."""
    figure = Figure(figsize=(WIDTH, 3.4))
    left, right = figure.subplots(1, 2)
    bins = reliability(probabilities, expert)
    left.bar(
        (np.floor(bins.confidence * 10).clip(max=9) + 0.5) / 10,
        bins.share,
        0.09,
        color="#DDE1E7",
        label="share of the epochs",
    )
    left.plot([0, 1], [0, 1], ":", color=MUTED, label="perfect calibration")
    left.plot(bins.confidence, bins.accuracy, "o-", color=STAGE_COLOURS[2], label="the model")
    left.set(
        title="Reliability", xlabel="Confidence", ylabel="Accuracy", xlim=(0, 1.01), ylim=(0, 1.02)
    )
    left.legend(loc="upper left")
    shares = np.linspace(0, 0.5, 26)
    right.plot(
        100 * shares,
        kappa_by_share_set_aside(probabilities, expert, shares),
        color=STAGE_COLOURS[2],
    )
    right.set(title="κ on the rest", xlabel="Least confident epochs set aside (%)", ylabel="κ")
    right.grid(alpha=0.3)
    return figure


@png
def network_plot(draw: Callable[[Any], None]) -> Figure:
    """Draw a figure that a network has of itself."""
    figure = Figure(figsize=(WIDTH, 3.6))
    draw(figure.subplots())
    return figure
