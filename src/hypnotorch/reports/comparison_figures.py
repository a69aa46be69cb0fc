"""The figures of `hypnotorch compare`."""

from collections import defaultdict
from textwrap import fill

import numpy as np
from matplotlib.figure import Figure

from hypnotorch.evaluation.scores import HEADLINE
from hypnotorch.reports.figures import WIDTH, draw_confusion
from hypnotorch.reports.pooling import Experiment
from hypnotorch.reports.style import INK, MUTED, STAGE_COLOURS


def draw_confusions(groups: list[Experiment], metric: str) -> Figure:
    """Draw each experiment's pooled confusion matrix."""
    n_rows = -(-len(groups) // 3)
    figure = Figure(figsize=(WIDTH, 3.5 * n_rows))
    for number, group in enumerate(groups, start=1):
        axes = figure.add_subplot(n_rows, 3, number)
        draw_confusion(axes, group.confusions.sum((0, 1)), group.stage_set.names)
        axes.set_title(fill(group.label, 38), fontsize=9)
    return figure


def draw_intervals(groups: list[Experiment], metric: str) -> Figure:
    """Draw two scores with their intervals, and each seed's as a tick."""
    shown = ("kappa" if metric == "macro_f1" else "macro_f1", metric)
    names = [fill(group.label, 50) for group in groups]
    n_lines = max(2, *(len(name.splitlines()) for name in names))
    figure = Figure(figsize=(WIDTH, 0.9 + 0.18 * n_lines * len(groups)))
    for score, axes in zip(shown, figure.subplots(1, 2, sharey=True), strict=True):
        for row, group in enumerate(groups):
            estimate = group.estimate(score)
            axes.plot(
                [estimate.low, estimate.high], [row, row], color=STAGE_COLOURS[1], linewidth=3
            )
            seeds = group.pooled(score)
            axes.plot(seeds, [row] * len(seeds), "|", color=MUTED, markersize=11)
            axes.plot(estimate.value, row, "o", color=INK, markersize=5)
        axes.set_yticks(range(len(groups)), names)
        axes.set(xlabel=HEADLINE[score], ylim=(len(groups) - 0.5, -0.5))
        axes.grid(axis="x", alpha=0.3)
    return figure


def draw_subjects(groups: list[Experiment], metric: str) -> Figure:
    """Draw each subject's score as a dot, and their median as a bar."""
    names = [fill(group.label, 50) for group in groups]
    n_lines = max(2, *(len(name.splitlines()) for name in names))
    figure = Figure(figsize=(WIDTH, 0.9 + 0.18 * n_lines * len(groups)))
    axes = figure.subplots()
    for row, group in enumerate(groups):
        values = group.by_subject(metric)
        spread = np.linspace(-0.2, 0.2, len(values) + 2)[1:-1]
        axes.plot(values, row + spread, "o", color=STAGE_COLOURS[1], markersize=4, alpha=0.8)
        axes.plot(np.median(np.nan_to_num(values)), row, "|", color=INK, markersize=16)
    axes.set_yticks(range(len(groups)), names)
    axes.set(xlabel=f"{HEADLINE[metric]} of each subject", ylim=(len(groups) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)
    return figure


def lines_by_method(groups: list[Experiment]) -> dict[str, list[Experiment]]:
    """Return each method's experiments, one for each label budget that it has."""
    by_method: dict[str, dict[str, list[Experiment]]] = defaultdict(lambda: defaultdict(list))
    for group in groups:
        by_method[group.short_name][group.series].append(group)
    lines: dict[str, list[Experiment]] = {}
    for name, series in by_method.items():
        swept = {own: members for own, members in series.items() if len(members) > 1}
        members = [group for own in sorted(series.values(), key=len) for group in own]
        if members[0].entry == "test" and len(swept or series) > 1:  # They differ in other keys.
            lines |= swept or series
        else:  # A pre-training run has the same probe as the sweep that follows it.
            lines[name] = list({group.budget: group for group in members}.values())
    return lines


def draw_budgets(groups: list[Experiment], metric: str) -> Figure:
    """Draw a line for each method. Its band is the interval, and its bars the seeds' deviation."""
    budgets = list(dict.fromkeys(group.budget for group in groups))
    lines = lines_by_method(groups)
    figure = Figure(figsize=(WIDTH, max(3.8, 0.45 * len(lines))))
    axes = figure.subplots()
    for name, members in lines.items():
        members = sorted(members, key=lambda group: budgets.index(group.budget))
        places = [budgets.index(group.budget) for group in members]
        estimates = [group.estimate(metric) for group in members]
        drawn = axes.errorbar(
            places,
            [estimate.value for estimate in estimates],
            [group.deviation(metric) or 0 for group in members],
            fmt="o-" if members[0].entry == "test" else "o--",
            label=fill(name + max((group.marks for group in members), key=len), 45),
        )
        bounds = [e.low for e in estimates], [e.high for e in estimates]
        axes.fill_between(places, *bounds, color=drawn[0].get_color(), alpha=0.12, linewidth=0)
    axes.set_xticks(range(len(budgets)), [str(budget or "all") for budget in budgets])
    axes.set(xlabel="Labels a class", ylabel=HEADLINE[metric])
    figure.legend(loc="outside right upper")
    return figure
