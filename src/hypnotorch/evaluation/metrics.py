"""Scores pooled over all epochs, whatever the batches and processes that they came in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.classification import multiclass_confusion_matrix
from typing_extensions import override

from hypnotorch.evaluation.confidence import calibration
from hypnotorch.evaluation.scores import HEADLINE, finite_or_none, summarise_confusion
from hypnotorch.evaluation.statistics import bland_altman, shared_statistics
from hypnotorch.hypnogram import STAGE_SETS, STAGES, UNSCORED, USUAL_EPOCH_SECONDS, Stages, StageSet


class PooledScores(Metric):
    """A metric that sums a confusion matrix and the cross-entropy over scored epochs.

    Its `loss` has the class weights that `update` is given, and its `cross_entropy` has none.
    """

    full_state_update = False
    confusion: Tensor
    sums: Tensor  # of the weighted losses, their weights, and the plain losses

    def __init__(self, classes: Sequence[str] = STAGES, over_ranks: bool = True) -> None:
        super().__init__(sync_on_compute=over_ranks)
        self.classes = classes
        self.add_state("confusion", torch.zeros(len(classes), len(classes)).long(), "sum")
        self.add_state("sums", torch.zeros(3), "sum")

    @override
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
        self.sums += torch.stack([(losses * weight).sum(), weight.sum(), losses.sum()])

    @override
    def compute(self) -> dict[str, Any]:
        losses = {
            "loss": finite_or_none((self.sums[0] / self.sums[1]).item()),
            "cross_entropy": finite_or_none((self.sums[2] / self.confusion.sum()).item()),
        }
        return losses | summarise_confusion(self.confusion.cpu().numpy(), self.classes)


@dataclass(frozen=True)
class NightPrediction:
    """A model's probabilities for one night, beside the expert's stages."""

    subject: str
    recording: str
    origin: float
    expert: Stages
    probabilities: NDArray[np.float32]
    cohort: str = ""
    epoch_seconds: float = USUAL_EPOCH_SECONDS
    class_weights: Sequence[float] | None = None  # of the model's loss

    @property
    def predicted(self) -> Stages:
        """The likeliest stage of each epoch that the expert scored."""
        return np.where(self.expert == UNSCORED, UNSCORED, self.probabilities.argmax(1)).astype(
            np.int8
        )

    @property
    def onsets(self) -> NDArray[np.float64]:
        """When each epoch begins, in seconds into the recording."""
        return self.origin + self.epoch_seconds * np.arange(len(self.expert), dtype=float)


def score_nights(nights: Sequence[NightPrediction]) -> dict[str, Any] | None:
    """Return a split's entry in metrics.json."""
    if not nights:
        return None
    subjects = {}
    for subject in sorted({night.subject for night in nights}):
        own = [night for night in nights if night.subject == subject]
        subjects[subject] = _pooled(own) | {"cohort": own[0].cohort}
        del subjects[subject]["per_stage"]
    cohorts = {
        cohort: _pooled([night for night in nights if night.cohort == cohort])
        for cohort in sorted({night.cohort for night in nights})
    }
    parts = {"per_subject": subjects, "per_cohort": cohorts}
    return _pooled(nights) | {"calibration": calibration(*scored_epochs(nights))} | parts


def score_subgroups(
    nights: Sequence[NightPrediction], groups: Mapping[str, Sequence[str]]
) -> dict[str, dict[str, Any]]:
    """Return the pooled scores of each group of nights that has any."""
    parts = {name: [n for n in nights if n.recording in own] for name, own in groups.items()}
    return {name: _pooled(own) for name, own in parts.items() if own}


def scored_epochs(nights: Sequence[NightPrediction]) -> tuple[NDArray[np.float32], Stages]:
    """Return the probabilities and the expert's stages of all scored epochs."""
    expert = np.concatenate([night.expert for night in nights])
    probabilities = np.concatenate([night.probabilities for night in nights])
    return probabilities[expert != UNSCORED], expert[expert != UNSCORED]


def statistics_beside_expert(nights: Sequence[NightPrediction]) -> dict[str, dict[str, Any]]:
    """Return Bland–Altman's figures for each sleep statistic, with the expert as a."""
    by_night = {}
    for night in nights:
        stage_set = STAGE_SETS[night.probabilities.shape[1]]
        if both := shared_statistics(night.expert, night.predicted, night.epoch_seconds, stage_set):
            by_night[night.recording] = both
    return bland_altman(by_night)


def mean_over_nights(nights: Sequence[NightPrediction]) -> dict[str, float | None]:
    """Return each night's scores averaged by its length, as some papers give them."""
    each = [_pooled([night]) for night in nights]
    means = {}
    for name in HEADLINE:
        known = [scores for scores in each if scores[name] is not None]
        total = sum(scores["n_epochs"] for scores in known)
        means[name] = sum(s[name] * s["n_epochs"] for s in known) / total if total else None
    return means


def prediction_table(
    nights: Sequence[NightPrediction], stage_set: StageSet
) -> tuple[list[str], list[list[Any]]]:
    """Return the header and rows of predictions.csv: one row for each scored epoch."""
    header = ["subject", "recording", "onset", "expert", "stage"]
    rows = []
    for night in nights:
        for epoch in np.flatnonzero(night.expert != UNSCORED):
            shares = night.probabilities[epoch]
            onset = round(night.origin + night.epoch_seconds * int(epoch), 3)
            stages = stage_set.name(night.expert[epoch]), stage_set.name(shares.argmax())
            rounded = [round(share, 6) for share in shares.tolist()]
            rows.append([night.subject, night.recording, onset, *stages, *rounded, max(rounded)])
    return [*header, *(f"p_{stage}" for stage in stage_set.names), "confidence"], rows


def _pooled(nights: Sequence[NightPrediction]) -> dict[str, Any]:
    metric = PooledScores(STAGE_SETS[nights[0].probabilities.shape[1]].names, over_ranks=False)
    for night in nights:
        weights = None if night.class_weights is None else torch.tensor(night.class_weights)
        metric.update(
            torch.from_numpy(night.probabilities), torch.from_numpy(night.expert).long(), weights
        )
    return dict(metric.compute())
