"""The figures of a training or evaluation run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from hypnotorch.evaluation.metrics import NightPrediction
from hypnotorch.hypnogram import EPOCH_SECONDS, STAGES, UNSCORED, Stages
from hypnotorch.reports.figures import INK, MUTED, STAGE_COLOURS, WIDTH, draw_hypnogram, png

_RHYTHMS = {
    "delta": (0.5, 4),
    "theta": (4, 8),
    "alpha": (8, 12),
    "sigma": (12, 16),
    "beta": (16, 30),
}


@png
def curves(history: Sequence[Mapping[str, Any]]) -> Figure:
    phases = list(dict.fromkeys(row["phase"] for row in history))
    figure = Figure(figsize=(WIDTH, 2.6 * len(phases)))
    for phase, cells in zip(
        phases, figure.subfigures(len(phases), squeeze=False).flat, strict=True
    ):
        rows = [row for row in history if row["phase"] == phase]
        others = ["accuracy"] if phase == "pretext" else ["macro_f1", "kappa"]
        panels = [
            p for p in ["loss", *others] if any(f"val_{p}" in r or f"train_{p}" in r for r in rows)
        ]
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
            axes.set(title=f"{phase}: {panel.replace('_f', '-F')}", xlabel="Pass over the data")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if panel == "loss":
                axes.legend()
    return figure


@png
def hypnograms(nights: Sequence[NightPrediction]) -> Figure:
    figure = Figure(figsize=(WIDTH, 2.5 * len(nights)))
    for night, cell in zip(nights, figure.subfigures(len(nights), squeeze=False).flat, strict=True):
        edges = np.append(night.onsets, night.onsets[-1] + EPOCH_SECONDS) / 3600
        predicted = np.where(night.expert == UNSCORED, UNSCORED, night.probabilities.argmax(1))
        upper, lower = cell.subplots(2, sharex=True)
        draw_hypnogram(upper, edges, night.expert, "Reference")
        draw_hypnogram(lower, edges, predicted.astype(np.int8), "Model")
        upper.set_title(night.recording)
        lower.set_xlabel("Hours into the recording")
    return figure


@png
def sinc_bands(low: NDArray[np.float32], high: NDArray[np.float32]) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.6))
    axes = figure.subplots()
    for index, (name, (start, stop)) in enumerate(_RHYTHMS.items()):
        axes.axvspan(start, stop, color=MUTED, alpha=0.22 if index % 2 else 0.1, linewidth=0)
        axes.text((start + stop) / 2, 1.01, name, ha="center", transform=axes.get_xaxis_transform())
    order = np.argsort(low)
    axes.hlines(
        np.arange(1, len(low) + 1), low[order], high[order], color=STAGE_COLOURS[2], linewidth=3
    )
    axes.set(xlabel="Frequency (Hz)", ylabel="Filter", xlim=(0, max(31, high.max() + 1)))
    return figure


@png
def embeddings(by_encoder: Mapping[str, NDArray[np.float32]], stages: Stages) -> Figure:
    from sklearn.decomposition import PCA
    from sklearn.preprocessing import scale

    figure = Figure(figsize=(WIDTH, 4))
    shown = np.random.default_rng(0).permutation(len(stages))[:4000]
    panels = figure.subplots(1, len(by_encoder), squeeze=False).flat
    for (title, values), axes in zip(by_encoder.items(), panels, strict=True):
        pca = PCA(2, random_state=0)
        points = pca.fit_transform(scale(values[shown].astype(float)))
        colours = np.take(STAGE_COLOURS, stages[shown])
        axes.scatter(points[:, 0], points[:, 1], s=7, c=colours, alpha=0.7, linewidths=0)
        first, second = pca.explained_variance_ratio_
        axes.set(title=title, xlabel=f"PC 1 ({first:.0%})", ylabel=f"PC 2 ({second:.0%})")
    keys = [axes.scatter([], [], s=25, color=colour) for colour in STAGE_COLOURS]
    figure.legend(keys, STAGES, loc="outside right center")
    return figure
