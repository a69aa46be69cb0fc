"""How models carry from the cohorts that they were trained on to those they were tested on."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.figure import Figure

from hypnotorch.evaluation.scores import HEADLINE, format_score
from hypnotorch.reports.figures import WIDTH
from hypnotorch.reports.pooling import Confusions, Experiment
from hypnotorch.reports.style import INK, MUTED

# By the method and its training cohorts, and then by the cohort that was tested.
Matrix = dict[tuple[str, str], dict[str, Experiment]]


def transfer_matrix(groups: list[Experiment]) -> Matrix:
    """Pool the test subjects of each pair of cohorts. It is empty if there is only one cohort."""
    matrix: Matrix = defaultdict(dict)
    groups = [group for group in groups if group.entry == "test"]
    methods = {run.path.resolve(): group.method for group in groups for run in group.runs}
    for group in groups:
        # An evaluation belongs in the row of the run that made its model.
        source = Path(group.runs[0].record.get("evaluated") or group.runs[0].path).resolve()
        method = methods.get(source.parent if source.name == "model" else source, group.method)
        cells: dict[tuple[str, str], dict[int, Confusions]] = defaultdict(lambda: defaultdict(dict))
        for run in group.runs:
            name = run.config["data"]["name"]
            trained_on = " + ".join(run.metrics.get("trained_on") or ["unknown"])
            for subject, entry in run.metrics["test"]["per_subject"].items():
                by_seed = cells[trained_on, entry.get("cohort") or name]
                by_seed[run.config["seed"]][subject] = np.array(entry["confusion"])
        for (trained_on, cohort), by_seed in cells.items():
            # Two experiments that differ only in their data's keys must not share a cell.
            is_free = cohort not in matrix[method, trained_on] and not group.budget
            row = method if is_free else group.name
            matrix[row, trained_on][cohort] = replace(group, by_seed=by_seed)
    matrix = {row: own for row, own in sorted(matrix.items()) if own and row[1] != "unknown"}
    return matrix if len({*tested_cohorts(matrix), *(own for _, own in matrix)}) > 1 else {}


def tested_cohorts(matrix: Matrix) -> list[str]:
    """Return the columns."""
    return sorted({cohort for row in matrix.values() for cohort in row})


def marks_of(row: dict[str, Experiment]) -> str:
    """Return the marks of a row, like " (simulated)"."""
    return max((part.marks for part in row.values()), key=len)


def draw_transfer(matrix: Matrix, metric: str) -> Figure:
    """Draw the matrix as a heat map. A pair that no run tested stays blank."""
    columns = tested_cohorts(matrix)
    values = np.array(
        [
            [row[cohort].pooled(metric).mean() if cohort in row else np.nan for cohort in columns]
            for row in matrix.values()
        ]
    )
    figure = Figure(figsize=(min(WIDTH, 4.5 + 0.9 * len(columns)), 1.3 + 0.5 * len(matrix)))
    axes = figure.subplots()
    image = axes.imshow(values, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        colour = MUTED if np.isnan(value) else "white" if value > 0.55 else INK
        axes.text(column, row, format_score(value), ha="center", va="center", color=colour)
    several = len({method for method, _ in matrix}) > 1
    labels = [
        fill(f"{method} on " * several + own + marks_of(row), 36)
        for (method, own), row in matrix.items()
    ]
    axes.set_xticks(range(len(columns)), [fill(cohort, 12) for cohort in columns])
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel="Tested on", ylabel="Trained on")
    axes.spines[:].set_visible(False)
    figure.colorbar(image, label=HEADLINE[metric])
    return figure
