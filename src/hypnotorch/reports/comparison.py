"""The tables and the page of `hypnotorch compare`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import astuple
from functools import partial
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from hypnotorch.evaluation.scores import HEADLINE, finite_or_none, format_interval, format_score
from hypnotorch.files import write_csv, write_records, write_text
from hypnotorch.reports.figures import WIDTH, draw_confusion, save_figure
from hypnotorch.reports.page import write_page
from hypnotorch.reports.pooling import Comparison, Experiment, ScoreInterval
from hypnotorch.reports.style import INK, STAGE_COLOURS
from hypnotorch.reports.transfer import Matrix, draw_transfer, tested_cohorts, transfer_matrix

_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "κ": r"$\kappa$",
    "–": "--",
}


class Table(NamedTuple):
    """A table of text, for the terminal, the page and Markdown."""

    title: str
    header: list[str]
    rows: list[list[str]]


def tables(comparison: Comparison, *, from_best_only: bool = False) -> list[Table]:
    """Return those tables of a comparison that have any rows."""
    groups, titles = comparison.groups, [HEADLINE[metric] for metric in HEADLINE]
    differences = comparison.from_best() if from_best_only else comparison.differences
    candidates = [
        Table(
            "Pooled test scores, with 95% intervals",
            ["Experiment", "Seeds", "Subjects", "Epochs", *titles, "Parameters", "Training"],
            [
                [_label(g), str(len(g.by_seed)), str(len(g.subjects)), f"{g.n_epochs:,}"]
                + [_interval(g.estimate(metric)) for metric in HEADLINE]
                + [f"{g.n_parameters:,}" if g.n_parameters else "–", _duration(g.training_seconds)]
                for g in groups
            ],
        ),
        Table(
            "By cohort",
            ["Experiment", "Cohort", "Subjects", *titles],
            [
                [_label(g), cohort, str(len(part.subjects))]
                + [_interval(part.estimate(metric)) for metric in HEADLINE]
                for g in groups
                for cohort, part in g.by_cohort().items()
                if len(part.subjects) < len(g.subjects)
            ],
        ),
        _transfer_table(transfer_matrix(groups)),
        *(
            Table(
                "F1 by stage",
                ["Experiment", *stage_set.names],
                [
                    [_label(g), *map(format_score, g.pooled("f1").mean(0))]
                    for g in groups
                    if g.stage_set == stage_set
                ],
            )
            for stage_set in dict.fromkeys(g.stage_set for g in groups)
        ),
        Table(
            "Paired differences from the best κ"
            if from_best_only
            else "Paired differences on the same subjects",
            ["First minus second", *titles],
            [
                [f"{_label(d.first)} − {_label(d.second)}"]
                + [_interval(d.estimate(metric)) for metric in HEADLINE]
                for d in differences
            ],
        ),
        Table(
            "Beside the published figures",
            ["Experiment", "Score", "Ours", "Published"],
            [
                [_label(g), metric, format_score(g.beside_published(metric)), format_score(value)]
                for g in groups
                for metric, value in (g.runs[0].config.get("published") or {}).items()
                if g.entry == "test"
            ],
        ),
    ]
    return [table for table in candidates if table.rows]


def write_comparison(comparison: Comparison, folder: Path) -> Path:
    """Write the tables, the figures and the page, and return the page's path."""
    shown = tables(comparison)
    rows = [_csv_row(group) for group in comparison.groups]
    write_records(folder / "comparison.csv", rows)
    warnings = "".join(f"- {_markdown(problem)}\n" for problem in comparison.problems)
    write_text(folder / "comparison.md", "\n".join([*map(_markdown_table, shown), warnings]))
    write_text(folder / "comparison.tex", _latex_table(shown[0]))
    header = ["first", "second", "metric", "difference", "low", "high"]
    write_csv(folder / "differences.csv", header, _difference_rows(comparison))
    drawn = {"intervals": _intervals, "confusions": _confusions}
    if len({group.budget for group in comparison.groups}) > 1:
        drawn["budgets"] = _budgets
    figures = {
        name: save_figure(partial(own, comparison.groups), folder / "figures" / name)
        for name, own in drawn.items()
    }
    if matrix := transfer_matrix(comparison.groups):
        cells = [
            {"trained_on": trained_on, "tested_on": cohort}
            | _csv_row(part)
            | {"experiment": method}
            for (method, trained_on), row in matrix.items()
            for cohort, part in row.items()
        ]
        write_records(folder / "cohorts.csv", cells)
        write_text(folder / "cohorts.tex", _latex_table(_transfer_table(matrix)))
        draw = partial(draw_transfer, matrix, "kappa")
        figures["cohorts"] = save_figure(draw, folder / "figures" / "cohorts")
    write_page(
        folder / "comparison.html",
        "comparison.html",
        tables=shown,
        problems=comparison.problems,
        groups=comparison.groups,
        simulated=any(group.simulated for group in comparison.groups),
        figures=figures,
    )
    return folder / "comparison.html"


def _transfer_table(matrix: Matrix) -> Table:
    columns = tested_cohorts(matrix)
    rows = [
        [method + " (simulated)" * any(part.simulated for part in row.values()), trained_on]
        + [_interval(row[cohort].estimate("kappa")) if cohort in row else "–" for cohort in columns]
        for (method, trained_on), row in matrix.items()
    ]
    return Table("κ by the cohort tested on", ["Experiment", "Trained on", *columns], rows)


def _label(group: Experiment) -> str:
    label = group.name
    if group.simulated:
        label += " (simulated)"
    if group.incomplete:
        label += " (incomplete)"
    return label


def _interval(estimate: ScoreInterval) -> str:
    return format_interval(estimate.value, estimate.low, estimate.high)


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    if seconds < 100:
        return f"{seconds:.2g} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _difference_rows(comparison: Comparison) -> Iterator[list[Any]]:
    for pair in comparison.differences:
        for metric in HEADLINE:
            values = map(finite_or_none, astuple(pair.estimate(metric)))
            yield [pair.first.name, pair.second.name, metric, *values]


def _latex_table(table: Table) -> str:
    def line(cells: list[str]) -> str:
        escaped = ("".join(_LATEX.get(sign, sign) for sign in cell) for cell in cells)
        return "  " + " & ".join(f"{{{cell}}}" for cell in escaped) + r" \\"

    return "\n".join(
        [
            rf"% {table.title}. It needs \usepackage{{booktabs}}.",
            rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
            r"  \toprule",
            line(table.header),
            r"  \midrule",
            *map(line, table.rows),
            r"  \bottomrule",
            "\\end{tabular}\n",
        ]
    )


def _csv_row(group: Experiment) -> dict[str, Any]:
    row: dict[str, Any] = {
        "experiment": group.name,
        "labels_per_class": group.budget,
        "simulated": group.simulated,
        "complete": not group.incomplete,
        "n_runs": len(group.runs),
        "n_seeds": len(group.by_seed),
        "n_subjects": len(group.subjects),
        "n_epochs": group.n_epochs,
    }
    for metric in HEADLINE:
        estimate, by_seed = group.estimate(metric), group.pooled(metric)
        row[metric] = finite_or_none(estimate.value)
        row[f"{metric}_low"], row[f"{metric}_high"] = (
            finite_or_none(estimate.low),
            finite_or_none(estimate.high),
        )
        row[f"{metric}_sd_over_seeds"] = (
            finite_or_none(by_seed.std(ddof=1)) if len(by_seed) > 1 else None
        )
    f1 = zip(group.stage_set.names, group.pooled("f1").mean(0), strict=True)
    row |= {f"f1_{stage}": finite_or_none(value) for stage, value in f1}
    return row | {"n_parameters": group.n_parameters, "training_seconds": group.training_seconds}


def _markdown(text: str) -> str:
    return text.replace("|", "\\|").replace("<", "&lt;")


def _markdown_table(table: Table) -> str:
    rule = ["---", *["--:"] * (len(table.header) - 1)]
    lines = [
        "| " + " | ".join(map(_markdown, row)) + " |" for row in [table.header, rule, *table.rows]
    ]
    return "\n".join([f"## {table.title}", "", *lines, ""])


def _confusions(groups: list[Experiment]) -> Figure:
    n_rows = -(-len(groups) // 3)
    figure = Figure(figsize=(WIDTH, 3.5 * n_rows))
    for number, group in enumerate(groups, start=1):
        axes = figure.add_subplot(n_rows, 3, number)
        draw_confusion(axes, group.confusions.sum((0, 1)), group.stage_set.names)
        axes.set_title(fill(_label(group), 38), fontsize=9)
    return figure


def _intervals(groups: list[Experiment]) -> Figure:
    names = [fill(group.name, 50) for group in groups]
    n_lines = max(2, *(len(name.splitlines()) for name in names))
    figure = Figure(figsize=(WIDTH, 0.9 + 0.18 * n_lines * len(groups)))
    for metric, axes in zip(("macro_f1", "kappa"), figure.subplots(1, 2, sharey=True), strict=True):
        for row, group in enumerate(groups):
            estimate = group.estimate(metric)
            axes.plot(
                [estimate.low, estimate.high], [row, row], color=STAGE_COLOURS[1], linewidth=3
            )
            axes.plot(estimate.value, row, "o", color=INK, markersize=5)
        axes.set_yticks(range(len(groups)), names)
        axes.set(xlabel=HEADLINE[metric], ylim=(len(groups) - 0.5, -0.5))
        axes.grid(axis="x", alpha=0.3)
    return figure


def _budgets(groups: list[Experiment]) -> Figure:
    budgets = list(dict.fromkeys(group.budget for group in groups))
    series = defaultdict(list)
    for group in groups:
        series[group.series].append(
            (budgets.index(group.budget), group.estimate("balanced_accuracy"))
        )
    n_lines = sum(len(fill(name, 45).splitlines()) for name in series)  # of the legend
    figure = Figure(figsize=(WIDTH, max(3.8, 0.22 * n_lines)))
    axes = figure.subplots()
    for name, points in series.items():
        places, estimates = zip(*points, strict=True)
        (line,) = axes.plot(places, [e.value for e in estimates], "o-", label=fill(name, 45))
        bounds = [e.low for e in estimates], [e.high for e in estimates]
        axes.fill_between(places, *bounds, color=line.get_color(), alpha=0.12, linewidth=0)
    axes.set_xticks(range(len(budgets)), [str(budget or "all") for budget in budgets])
    axes.set(xlabel="Labels a class", ylabel="Balanced accuracy")
    figure.legend(loc="outside right upper")
    return figure
