"""Figures that several pages use. Each returns a PNG."""

import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from hypnotorch.hypnogram import STAGES, R, Stages, StageSet, W
from hypnotorch.reports.page import to_png

Arguments = ParamSpec("Arguments")

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
STAGE_COLOURS = ("#E69F00", "#56B4E9", "#0072B2", "#2B2B5E", "#D55E00")
INK, MUTED = "#22262E", "#8A919E"
WIDTH = 10.0

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "legend.frameon": False,
    "text.parse_math": False,  # A $ in a file name is just that.
    "figure.constrained_layout.use": True,
}


def png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    """Turn a function that draws a figure into one that returns it as a PNG, in our style."""

    @wraps(draw)
    def rendered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> bytes:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            return to_png(draw(*args, **kwargs))

    return rendered


def stage_colours(stage_set: StageSet) -> list[str]:
    """Return the colour of each stage. A merged one has that of a stage that it holds."""
    colours = {stage_set.of_five[stage]: STAGE_COLOURS[stage] for stage in (0, 4, 3, 1, 2)}
    return [colours[code] for code in range(len(stage_set))]


def draw_hypnogram(
    axes: Axes, edges: NDArray[np.float64], stages: Stages, stage_set: StageSet, label: str
) -> None:
    """Draw wake at the top and deep sleep at the bottom, with a break where there is no stage."""
    upper = [W] if stage_set.rem is None else [stage_set.rem, W]
    order = [code for code in reversed(range(len(stage_set))) if code not in upper] + upper
    heights = np.append(np.argsort(order), np.nan)[stages]
    times = np.repeat(edges, 2)[1:-1]
    axes.plot(times, np.repeat(heights, 2), color=INK, linewidth=0.8 if len(stages) < 5000 else 0.2)
    rem = np.repeat(np.where(stages == stage_set.rem, heights, np.nan), 2)
    axes.plot(times, rem, color=STAGE_COLOURS[R], linewidth=3.5, solid_capstyle="butt")
    axes.set_yticks(range(len(order)), [stage_set.name(code) for code in order])
    axes.set(ylim=(-0.5, len(order) - 0.5), xlim=(edges[0], edges[-1]), ylabel=label)


@png
def confusion(matrix: ArrayLike, classes: Sequence[str] = STAGES, truth: str = "Expert") -> Figure:
    """Draw a confusion matrix, with the share of each row."""
    counts = np.asarray(matrix)
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    figure = Figure(figsize=(3.9, 3.6))
    axes = figure.subplots()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        share = shares[row, column]
        colour = "white" if share > 0.55 else INK if count else MUTED
        text = f"{count:,}\n{share:.0%}" if count else "0"
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    axes.set_xticks(range(len(classes)), classes)
    axes.set_yticks(range(len(classes)), classes)
    axes.set(xlabel="Predicted", ylabel=truth)
    axes.spines[:].set_visible(False)
    return figure
