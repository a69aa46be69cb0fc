"""The figure and the wording of a scored night's page."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from hypnotorch.evaluation.daily import LightPhase
from hypnotorch.hypnogram import (
    DAY_SECONDS,
    UNSCORED,
    Stages,
    StageSet,
    StartTime,
    find_stretches,
)
from hypnotorch.reports.figures import WIDTH, draw_hypnogram, png
from hypnotorch.reports.leads import STATES, LeadStates
from hypnotorch.reports.spectrogram import Spectrogram
from hypnotorch.reports.style import format_clock, format_period, stage_colours

_STRETCH_SECONDS = 300
_MOST_COLUMNS = 2000  # of probabilities; more than the figure has pixels are averaged
_STATE_COLOURS = ("#009E73", "#CC79A7", "#8A919E", "#DDE1E7", "#b3261e")
_LEGEND: dict[str, Any] = {
    "loc": "center left",
    "bbox_to_anchor": (1, 0.5),
    "handlelength": 1,
    "labelspacing": 0.2,
}


@png
def overview(
    edges: NDArray[np.float64],
    stages: Stages,
    probabilities: NDArray[np.float32],
    expert: Stages | None,
    spectrogram: Spectrogram,
    start: StartTime | None,
    stage_set: StageSet,
    in_bed: tuple[float, float],
    leads: LeadStates,
) -> Figure:
    """Draw the hypnograms, the leads that were used, the probabilities and the spectrogram."""
    heights = [1.5] * (1 if expert is None else 2) + [0.04 + 0.15 * len(leads), 1.2, 1.7]
    figure = Figure(figsize=(WIDTH, sum(heights) + 0.6))
    *upper, strip, shares, power = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    draw_hypnogram(upper[0], edges, stages, stage_set, "Model")
    if expert is not None:
        draw_hypnogram(
            upper[1], np.linspace(edges[0], edges[-1], len(expert) + 1), expert, stage_set, "Expert"
        )

    _draw_leads(strip, leads, edges[0], edges[-1])
    firsts = np.arange(0, len(stages), math.ceil(len(stages) / _MOST_COLUMNS))
    bounds = np.append(firsts, len(stages))
    means = np.add.reduceat(np.nan_to_num(probabilities), firsts) / np.diff(bounds)[:, None]
    shares.stackplot(
        np.repeat(edges[bounds], 2)[1:-1],
        np.repeat(means, 2, axis=0).T,
        colors=stage_colours(stage_set),
        labels=stage_set.names,
        linewidth=0,
    )
    shares.set(ylim=(0, 1), ylabel="Probability", yticks=[0, 0.5, 1])
    shares.legend(reverse=True, **_LEGEND)

    spectra, column_seconds, hertz, channel = spectrogram
    low, high = spectrogram.limits()
    until = edges[0] + len(spectra) * column_seconds
    extent = (edges[0], until, -hertz / 2, (spectra.shape[1] - 0.5) * hertz)
    image = power.imshow(
        spectra.T, origin="lower", aspect="auto", extent=extent, vmin=low, vmax=high, cmap="magma"
    )
    figure.colorbar(image, cax=power.inset_axes((1.01, 0, 0.012, 1)), label="dB re 1 µV²/Hz")
    power.set_ylabel(f"{channel} (Hz)")

    for begin, end in ((edges[0], in_bed[0]), (in_bed[1], edges[-1])):
        for axes in (*upper, shares, power) if end - begin > 1e-3 else ():
            axes.axvspan(begin, end, color="#C9CDD4", alpha=0.6, linewidth=0, zorder=3)

    _clock_ticks(power, edges[0], edges[-1], start)
    return figure


@png
def hourly(
    by_hour: list[dict[str, Any]],
    start: StartTime | None,
    stage_set: StageSet,
    light: LightPhase | None,
) -> Figure:
    """Draw each stage's share of every hour, with the dark phase shaded."""
    figure = Figure(figsize=(WIDTH, 0.6 + 1.05 * len(stage_set)))
    rows = figure.subplots(len(stage_set), sharex=True)
    onsets = np.array([hour["onset"] for hour in by_hour])
    minutes = np.arange(onsets[0], onsets[-1] + 3601, 60)
    for axes, name, colour in zip(rows, stage_set.names, stage_colours(stage_set), strict=True):
        shares = np.array([hour["percent"][name] for hour in by_hour], float)
        axes.bar(onsets + 1800, shares, 3000, color=colour, zorder=2)
        axes.set(ylabel=f"{name} (%)", xlim=(minutes[0], minutes[-1]))
        if light and start:
            dark, across = ~light.is_light(minutes + start.seconds), axes.get_xaxis_transform()
            axes.fill_between(minutes, 0, 1, where=dark, color="#DDE1E7", transform=across)
    _clock_ticks(rows[-1], minutes[0], minutes[-1], start)
    return figure


def _clock_ticks(axes: Axes, begin: float, end: float, start: StartTime | None) -> None:
    axes.set_xlabel("Clock time" if start else "Time into the recording (h:min)")
    span, zero = end - begin, start.seconds if start else 0
    steps = (60, 300, 900, 1800, 3600, 7200, 21_600, 43_200, DAY_SECONDS)
    step = next((step for step in steps if span / step <= 13), 2 * DAY_SECONDS)
    ticks = np.arange(math.ceil((begin + zero) / step) * step - zero, end + 1, step)
    axes.set_xticks(ticks, [format_clock(tick + 0.5, start) for tick in ticks])


def _draw_leads(axes: Axes, leads: LeadStates, begin: float, end: float) -> None:
    for row, states in enumerate(leads.values()):
        step = (end - begin) / len(states)
        stretches = find_stretches(states)
        bars = [(begin + first * step, (stop - first) * step) for first, stop in stretches]
        colours = [_STATE_COLOURS[states[first]] for first, _ in stretches]
        axes.broken_barh(bars, (row - 0.35, 0.7), facecolors=colours, linewidth=0)
    axes.set_yticks(range(len(leads)), list(leads), fontsize=7.5)
    axes.set_ylim(len(leads) - 0.5, -0.5)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    present = np.unique(np.concatenate(list(leads.values())))
    keys = [Patch(color=_STATE_COLOURS[state], label=STATES[state]) for state in present]
    axes.legend(handles=keys, fontsize=7.5, **_LEGEND)


def least_certain_stretches(
    edges: NDArray[np.float64],
    stages: Stages,
    probabilities: NDArray[np.float32],
    start: StartTime | None,
    stage_set: StageSet,
) -> list[dict[str, Any]]:
    """Return up to five separate stretches of five minutes with the lowest mean confidence."""
    length = min(round(_STRETCH_SECONDS / (edges[1] - edges[0])), len(stages))
    confidence = np.where(stages == UNSCORED, np.inf, probabilities.max(1))
    means = np.lib.stride_tricks.sliding_window_view(confidence, length).mean(1)
    stretches: list[dict[str, Any]] = []
    while len(stretches) < 5 and np.isfinite(means.min()):
        first = int(means.argmin())
        likeliest_stages = np.argsort(-probabilities[first : first + length].mean(0))[:2]
        stretches.append(
            {
                "when": format_period(
                    edges[first], edges[first + length], start, with_days=edges[-1] >= DAY_SECONDS
                ),
                "confidence": float(means[first]),
                "stages": " or ".join(map(stage_set.name, likeliest_stages)),
            }
        )
        means[max(first - length + 1, 0) : first + length] = np.inf
    return stretches
