"""The heat map of `hypnotorch explain`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from hypnotorch.evaluation.importance import Shuffled
from hypnotorch.evaluation.scores import format_score
from hypnotorch.files import atomic
from hypnotorch.hypnogram import BANDS
from hypnotorch.reports.figures import save_figure
from hypnotorch.reports.style import INK


class Importance(NamedTuple):
    """The fall in each stage's F1, for each thing that was shuffled."""

    falls: dict[Shuffled, NDArray[np.float64]]
    stages: Sequence[str]
    simulated: bool


def write_heat_map(importance: Importance, path: Path) -> None:
    """Write `path` with .png, .svg and .pdf."""
    png = save_figure(partial(_heat_map, importance), path)
    with atomic(path.with_suffix(".png")) as scratch:
        scratch.write_bytes(png)


def _heat_map(importance: Importance) -> Figure:
    values = np.array(list(importance.falls.values()))
    labels = [
        "{} ({:g}–{:g} Hz)".format(name, *BANDS[name]) if kind == "band" else name
        for kind, name in importance.falls
    ]
    figure = Figure(figsize=(2.8 + 0.75 * values.shape[1], 1.1 + 0.4 * len(values)))
    axes = figure.subplots()
    reach = max(np.nanmax(np.abs(values)), 0.1)
    image = axes.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        colour = "white" if abs(value) > 0.6 * reach else INK
        axes.text(
            column,
            row,
            format_score(round(value, 2) + 0, 2),
            ha="center",
            va="center",
            color=colour,
        )
    axes.axhline(
        sum(case.kind == "band" for case in importance.falls) - 0.5, color="white", linewidth=4
    )
    axes.set_xticks(range(len(importance.stages)), importance.stages)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_title(
        "Fall in F1 when shuffled" + (" (simulated data)" if importance.simulated else "")
    )
    axes.spines[:].set_visible(False)
    figure.colorbar(image, ax=axes)
    return figure
