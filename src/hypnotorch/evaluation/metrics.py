"""Scores pooled over all epochs, whatever the batches and processes that they came in."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.classification import multiclass_confusion_matrix

from hypnotorch.evaluation.agreement import finite, summarise
from hypnotorch.hypnogram import EPOCH_SECONDS, STAGES, UNSCORED, Stages


class PooledScores(Metric):
    """Sums a confusion matrix and the cross-entropy. Unscored epochs count in neither."""

    full_state_update = False
    confusion: Tensor
    loss_sum: Tensor
    weight_sum: Tensor

    def __init__(self, classes: Sequence[str] = STAGES) -> None:
        super().__init__()
        self.classes = classes
        self.add_state("confusion", torch.zeros(len(classes), len(classes)).long(), "sum")
        self.add_state("loss_sum", torch.zeros(()), "sum")
        self.add_state("weight_sum", torch.zeros(()), "sum")

    def update(self, probabilities: Tensor, labels: Tensor, weights: Tensor | None = None) -> None:
        scored = labels != UNSCORED
        probabilities, labels = probabilities[scored], labels[scored]
        if not len(labels):
            return
        self.confusion += multiclass_confusion_matrix(
            probabilities.argmax(1), labels, len(self.classes), validate_args=False
        )
        losses = -probabilities.gather(1, labels[:, None])[:, 0].clamp(min=1e-30).log()
        weight = torch.ones_like(losses) if weights is None else weights[labels]
        self.loss_sum += (losses * weight).sum()
        self.weight_sum += weight.sum()

    def compute(self) -> dict[str, Any]:
        loss = finite((self.loss_sum / self.weight_sum).item())
        return {"loss": loss} | summarise(self.confusion.cpu().numpy(), self.classes)


@dataclass(frozen=True)
class NightPrediction:
    subject: str
    recording: str
    origin: float
    expert: Stages
    probabilities: NDArray[np.float32]

    @property
    def onsets(self) -> NDArray[np.float64]:
        return self.origin + EPOCH_SECONDS * np.arange(len(self.expert), dtype=float)


def score_nights(nights: Sequence[NightPrediction]) -> dict[str, Any]:
    """Return a split's entry in metrics.json."""
    overall = PooledScores()
    by_subject: dict[str, PooledScores] = defaultdict(PooledScores)
    for night in nights:
        for metric in (overall, by_subject[night.subject]):
            metric.update(
                torch.from_numpy(night.probabilities), torch.from_numpy(night.expert).long()
            )
    subjects = {name: metric.compute() for name, metric in sorted(by_subject.items())}
    brief = {n: {k: v for k, v in s.items() if k != "per_stage"} for n, s in subjects.items()}
    return overall.compute() | {"per_subject": brief}
