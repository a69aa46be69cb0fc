"""The parts of a run's report on its pretext task and its embeddings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

from hypnotorch.data.prepared import PreparedData
from hypnotorch.evaluation.scores import format_score
from hypnotorch.hypnogram import UNSCORED, Stages, StageSet
from hypnotorch.networks import Network
from hypnotorch.networks.inference import embed_night
from hypnotorch.reports.figures import WIDTH, confusion, png
from hypnotorch.reports.style import stage_colours
from hypnotorch.runs.results import Results, Section

_MOST_CLASSES_SHOWN = 6
_NIGHTS_IN_PCA = 10


def by_sample(scores: dict[str, Any]) -> dict[str, Any]:
    """Return pooled scores under the names of a pretext task, which has samples and classes."""
    names = {"n_epochs": "n_samples", "per_stage": "per_class"}
    return {names.get(k, k): by_sample(v) if isinstance(v, dict) else v for k, v in scores.items()}


def add_pretext(results: Results, scores: dict[str, Any], classes: Sequence[str]) -> None:
    """Add the section on the pretext task, given its scores by split."""
    if not (shown := scores["test"] or scores["val"]):
        return
    loss = format_score(shown.get("loss"))
    if "confusion" not in shown:
        results.sections.append(
            Section("Pretext task", f"Loss {loss} on fixed samples of held-out subjects.")
        )
        return
    text = (
        f"Accuracy {shown['accuracy']:.3f} and loss {loss} on {shown['n_samples']:,} fixed samples "
        f"of held-out subjects. Chance is {1 / len(classes):.3f}."
    )
    section = Section("Pretext task", text)
    if len(classes) <= _MOST_CLASSES_SHOWN:
        results.figures["pretext_confusion"] = confusion(shown["confusion"], classes, "True")
        section = Section("Pretext task", text, "pretext_confusion", shown["per_class"])
    results.sections.append(section)


def add_embeddings(
    results: Results, trained: Network, untrained: Network, data: PreparedData
) -> None:
    """Add the figure of how the two encoders embed held-out epochs."""
    nights = [night for night in data.part("test") or data.part("val") if night.labelled][
        :_NIGHTS_IN_PCA
    ]
    if not nights or (trained.n_embedding or 0) <= 2:
        return
    stages = np.concatenate([night.stages for night in nights])
    if (scored := stages != UNSCORED).sum() <= 2:
        return
    points = {
        name: torch.cat([embed_night(encoder, n.windows, n.groups) for n in nights]).numpy()[scored]
        for name, encoder in (("Trained encoder", trained), ("Untrained encoder", untrained))
    }
    results.figures["embeddings"] = _embeddings(points, stages[scored], data.stage_set)
    text = "Principal components of the standardised embeddings of held-out epochs."
    results.sections.append(Section("Embeddings", text, "embeddings"))


@png
def _embeddings(
    by_encoder: Mapping[str, NDArray[np.float32]], stages: Stages, stage_set: StageSet
) -> Figure:
    """Draw the first two principal components of each encoder's embeddings."""
    from sklearn.decomposition import PCA
    from sklearn.preprocessing import scale

    figure = Figure(figsize=(WIDTH, 4))
    shown = np.random.default_rng(0).permutation(len(stages))[:4000]
    panels = figure.subplots(1, len(by_encoder), squeeze=False).flat
    for (title, values), axes in zip(by_encoder.items(), panels, strict=True):
        pca = PCA(2, random_state=0)
        points = pca.fit_transform(scale(values[shown].astype(float)))
        colours = np.take(stage_colours(stage_set), stages[shown])
        axes.scatter(
            points[:, 0],
            points[:, 1],
            s=max(12, min(36, 24_000 // len(shown))),
            c=colours,
            alpha=0.85,
            linewidths=0,
        )
        first, second = pca.explained_variance_ratio_
        axes.set(title=title, xlabel=f"PC 1 ({first:.0%})", ylabel=f"PC 2 ({second:.0%})")
    keys = [axes.scatter([], [], s=40, color=colour) for colour in stage_colours(stage_set)]
    figure.legend(keys, stage_set.names, loc="outside right center")
    return figure
