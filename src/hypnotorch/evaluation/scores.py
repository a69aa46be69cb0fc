"""Scores that follow from a confusion matrix, whose rows are the expert's classes.

A class that is absent counts as scikit-learn has it: macro-F1 averages over the classes that
either side uses, and balanced accuracy over those that the expert uses.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import STAGES, UNSCORED, Stages

Scores = dict[str, NDArray[np.float64]]

_RESAMPLES = 2000

HEADLINE = {
    "accuracy": "Accuracy",
    "balanced_accuracy": "Balanced accuracy",
    "macro_f1": "Macro-F1",
    "kappa": "κ",
}


def monitor_mode(score: str) -> str:
    """Return whether a score is best at its "min" or its "max", by its name."""
    if score.endswith(("loss", "cross_entropy")):
        return "min"
    if score.endswith(tuple(HEADLINE)):
        return "max"
    raise HypnotorchError(
        f"It is not known whether '{score}' should rise or fall. Give it a name that ends in "
        f"loss, or in one of {', '.join(HEADLINE)}"
    )


def likeliest_stages(probabilities: NDArray[np.float32]) -> Stages:
    """Return the stage of each row, and none for a row of NaN."""
    stages = np.where(np.isnan(probabilities[:, 0]), UNSCORED, probabilities.argmax(1))
    return stages.astype(np.int8)


def confusion_matrix(expert: Stages, predicted: Stages, size: int = 5) -> NDArray[np.int64]:
    """Count the epochs that both have, with a row for each stage of the expert."""
    both = (expert != UNSCORED) & (predicted != UNSCORED)
    cells = expert[both].astype(int) * size + predicted[both]
    return np.bincount(cells, minlength=size * size).reshape(size, size)


def scores(confusion: ArrayLike) -> Scores:
    """Score any number of matrices `(..., classes, classes)` at once. Undefined is NaN."""
    matrix = np.asarray(confusion, float)
    hits = np.diagonal(matrix, axis1=-2, axis2=-1)
    actual, called, total = matrix.sum(-1), matrix.sum(-2), matrix.sum((-2, -1))
    with np.errstate(invalid="ignore", divide="ignore"):
        f1, recall = 2 * hits / (actual + called), hits / actual
        accuracy, chance = hits.sum(-1) / total, (actual * called).sum(-1) / total**2
        return {
            "accuracy": accuracy,
            "balanced_accuracy": np.nansum(recall, -1) / (actual > 0).sum(-1),
            "macro_f1": np.nansum(f1, -1) / (actual + called > 0).sum(-1),
            "kappa": (accuracy - chance) / (1 - chance),
            "precision": hits / called,
            "recall": recall,
            "f1": f1,
        }


def summarise_confusion(confusion: ArrayLike, classes: Sequence[str] = STAGES) -> dict[str, Any]:
    """Return the scores of one matrix as JSON holds them, with None for undefined."""
    matrix, values = np.asarray(confusion), scores(confusion)
    return {
        **{name: finite_or_none(values[name]) for name in HEADLINE},
        "n_epochs": int(matrix.sum()),
        "confusion": matrix.tolist(),
        "per_stage": {
            label: {
                name: finite_or_none(values[name][index]) for name in ("precision", "recall", "f1")
            }
            | {"n_epochs": int(matrix[index].sum())}
            for index, label in enumerate(classes)
        },
    }


def resample_weights(count: int) -> NDArray[np.int64]:
    """Return how often each of `count` nights or subjects is drawn in each bootstrap resample."""
    if not count:
        return np.zeros((_RESAMPLES, 0), int)
    return np.random.default_rng(0).multinomial(count, [1 / count] * count, _RESAMPLES)


def percentile_interval(resampled: NDArray[np.float64], count: int) -> tuple[float, float]:
    """Return the 95% interval of a score's resamples, and NaN if `count` allows none."""
    known = resampled[np.isfinite(resampled)]
    low, high = np.percentile(known, [2.5, 97.5]) if count > 1 and len(known) else (np.nan, np.nan)
    return float(low), float(high)


def finite_or_none(value: Any) -> float | None:
    """Return a number as JSON can hold it."""
    return float(value) if np.isfinite(value) else None


def format_score(value: float | None, digits: int = 3) -> str:
    """Return a number as text, and a dash where it is undefined."""
    return "–" if value is None or not np.isfinite(value) else f"{value:.{digits}f}"


def format_interval(value: float | None, low: float | None, high: float | None) -> str:
    """Return a score with its interval, if it has one."""
    has_bounds = low is not None and np.isfinite(low)
    return format_score(value) + (f" [{low:.3f}, {high:.3f}]" if has_bounds else "")
