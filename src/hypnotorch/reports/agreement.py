"""The page of `hypnotorch agree`. Its hundreds of small plots are SVG, which is quick to write."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hypnotorch.evaluation.agreement import MultiScorerNight, consensus
from hypnotorch.evaluation.statistics import statistic_title
from hypnotorch.files import write_text
from hypnotorch.hypnogram import UNSCORED, Stages, StageSet, find_stretches
from hypnotorch.reports.page import render, write_page
from hypnotorch.reports.style import format_clock, stage_order


def write_report(
    folder: Path, content: dict[str, Any], nights: Sequence[MultiScorerNight], stage_set: StageSet
) -> Path:
    """Write agreement.html and each pair's Bland–Altman figure, and return the page's path."""
    plots = []
    for number, pair in enumerate(content["pairs"], start=1):
        statistics = pair["statistics"].items()
        panels = [_bland_altman(key, entry) for key, entry in statistics if entry["per_night"]]
        plots.append(render("bland_altman.svg", pair=pair, panels=panels))
        name = re.sub(r"[^\w.-]+", "_", f"{pair['a'][-40:]}-{pair['b'][-40:]}")
        write_text(folder / "figures" / f"bland-altman-{number}-{name}.svg", plots[-1])
    write_page(
        folder / "agreement.html",
        "agreement.html",
        **content,
        plots=plots,
        stages=stage_set.names,
        levels=[stage_set.name(code) for code in reversed(stage_order(stage_set))],
        nights=[_stacked(night, stage_set) for night in nights],
    )
    return folder / "agreement.html"


def _bland_altman(key: str, entry: dict[str, Any]) -> dict[str, Any]:
    """Return a panel's points, lines and ticks, each placed between 0 and 1."""
    a, b = np.array(list(entry["per_night"].values()), float).T
    lines = {name: entry[name] for name in ("lower", "bias", "upper") if entry[name] is not None}
    across, up = _Axis((a + b) / 2), _Axis([*(b - a), *lines.values(), 0])
    return {
        "title": statistic_title(key),
        "points": [
            {"x": across.place((x + y) / 2), "y": up.place(y - x), "night": name}
            for name, x, y in zip(entry["per_night"], a, b, strict=True)
        ],
        "lines": {name: (up.place(value), value) for name, value in lines.items()},
        "zero": up.place(0),
        "x_ticks": across.ticks(),
        "y_ticks": up.ticks(),
    }


class _Axis:
    def __init__(self, values: Any) -> None:
        margin = 0.1 * np.ptp(values) or 1
        self.low, self.high = np.min(values) - margin, np.max(values) + margin

    def place(self, value: float) -> float:
        return float((value - self.low) / (self.high - self.low))

    def ticks(self) -> list[tuple[float, str]]:
        least = (self.high - self.low) / 5
        power = 10 ** math.floor(math.log10(least))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
        values = np.arange(math.ceil(self.low / step), self.high / step) * step
        return [(self.place(value), f"{round(value, 6) + 0:g}") for value in values]


def _stacked(night: MultiScorerNight, stage_set: StageSet) -> dict[str, Any]:
    """Return a night's hypnograms as paths, in which x counts epochs and y stages from the top."""
    agreed = consensus(list(night.scorers.values()))
    voters = night.scorers if len(night.scorers) > 1 else night.everyone
    shares = consensus(list(voters.values())).share
    disputed = (shares > 0) & (shares < 1)
    rows = ({"Consensus": agreed.stages} if len(night.scorers) > 1 else {}).items()
    count, zero = len(disputed), (night.start.seconds if night.start else 0) + night.origin
    step = 3600 * math.ceil(count * night.epoch_seconds / 3600 / 14)
    marks = np.arange(-zero % step, count * night.epoch_seconds, step)
    return {
        "name": night.name,
        "n_epochs": count,
        "disputed": _bars(disputed),
        "disputed_percent": 100 * disputed.sum() / max(np.count_nonzero(shares), 1),
        "ticks": [
            (
                mark / night.epoch_seconds / count,
                format_clock(night.origin + mark + 0.5, night.start),
            )
            for mark in marks
        ],
        "rows": [
            {
                "name": name,
                "line": _line(stages, stage_set),
                "departs": _bars(
                    (stages != agreed.stages) & (stages != UNSCORED) & (agreed.share > 0)
                ),
            }
            for name, stages in (*rows, *night.everyone.items())
        ],
    }


def _line(stages: Stages, stage_set: StageSet) -> str:
    levels = stage_order(stage_set)[::-1]
    parts = []
    for first, stop in find_stretches(stages):
        if stages[first] != UNSCORED:
            begins = first == 0 or stages[first - 1] == UNSCORED
            move = f"M{first} " if begins else "V"
            parts.append(f"{move}{levels.index(stages[first])}H{stop}")
    return "".join(parts)


def _bars(marked: Any) -> str:
    return "".join(f"M{a} 0H{b}v1H{a}z" for a, b in find_stretches(marked) if marked[a])
