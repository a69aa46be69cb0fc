"""How far a model's confidence can be trusted."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hypnotorch.evaluation.scores import scores
from hypnotorch.hypnogram import Stages

Values = NDArray[np.float64]

_BINS = 10  # of equal width


class Reliability(NamedTuple):
    """For each bin of confidence that has any epochs."""

    confidence: Values
    accuracy: Values
    share: Values  # of all epochs


def reliability(probabilities: NDArray[np.float32], expert: Stages) -> Reliability:
    """Return how often the likeliest stage is right, by its probability."""
    confidence, is_right = probabilities.max(axis=1), probabilities.argmax(axis=1) == expert
    bins = np.minimum(confidence * _BINS, _BINS - 1).astype(int)
    counts, sure, right = (np.bincount(bins, weights) for weights in (None, confidence, is_right))
    used = counts > 0
    return Reliability(
        sure[used] / counts[used], right[used] / counts[used], counts[used] / len(bins)
    )


def calibration(probabilities: NDArray[np.float32], expert: Stages) -> dict[str, float]:
    """Return the expected calibration error, and the Brier score summed over the stages."""
    bins = reliability(probabilities, expert)
    errors = probabilities - np.eye(probabilities.shape[1])[expert]
    return {
        "expected_calibration_error": float(bins.share @ np.abs(bins.accuracy - bins.confidence)),
        "brier_score": float(np.square(errors).sum(axis=1).mean()),
    }


def kappa_by_share_set_aside(
    probabilities: NDArray[np.float32], expert: Stages, shares: Values
) -> Values:
    """Return κ on what is left when each share of the least confident epochs is set aside."""
    size, order = probabilities.shape[1], np.argsort(probabilities.max(axis=1), kind="stable")
    cells = (expert.astype(int) * size + probabilities.argmax(axis=1))[order]
    kept = [np.bincount(cells[int(share * len(cells)) :], minlength=size**2) for share in shares]
    return scores(np.reshape(kept, (-1, size, size)))["kappa"]
