"""Signs in a model's predictions that a run went wrong."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from hypnotorch.errors import counted
from hypnotorch.evaluation.metrics import NightPrediction
from hypnotorch.evaluation.scores import confusion_matrix, scores
from hypnotorch.hypnogram import STAGE_SETS, UNSCORED
from hypnotorch.naming import option

_NEARLY_ALL = 0.95
_CHANCE_KAPPA = 0.05
_POOR_KAPPA, _GOOD_KAPPA = 0.2, 0.4
_LONGEST_SHIFT = 1200  # seconds
_FAR_BETTER = 0.2  # in κ
_FEWEST_EPOCHS = 40  # With fewer, some shift fits by chance.
_PARTS = {"test": "test", "val": "validation", "train": "training"}


def diagnose(predictions: Mapping[str, Sequence[NightPrediction]], trained: bool) -> list[str]:
    """Return warnings, given the predictions by split and whether this run `trained` the model."""
    part = next((part for part in _PARTS if predictions.get(part)), None)
    if part is None:
        return []
    nights = [night for own in predictions.values() for night in own]
    return _of_model(predictions, part, trained) + _of_subjects(nights)


def _of_model(
    predictions: Mapping[str, Sequence[NightPrediction]], part: str, trained: bool
) -> list[str]:
    confusion = sum(map(_confusion, predictions[part]), np.array(0))
    called, actual = confusion.sum(0) / confusion.sum(), confusion.sum(1) / confusion.sum()
    stage, kappa = int(called.argmax()), scores(confusion)["kappa"]
    if called[stage] >= _NEARLY_ALL and actual[stage] < called[stage] - 0.05:
        cause = (
            f"The model calls {called[stage]:.0%} of the {_PARTS[part]} epochs "
            f"{STAGE_SETS[len(called)].name(stage)}, where the experts have {actual[stage]:.0%}."
        )
    elif kappa < _CHANCE_KAPPA:
        cause = f"The model does no better than chance on the {_PARTS[part]} epochs: κ {kappa:.2f}."
    else:
        return []
    if trained and not _kappa(predictions["train"]) >= _GOOD_KAPPA:
        return [
            f"{cause} It has not learnt: change {option('learning_rate')}, or train for longer."
        ]
    return [f"{cause} Check that their channels, units and hypnograms are like its training's."]


def _of_subjects(nights: Sequence[NightPrediction]) -> list[str]:
    by_subject = defaultdict(list)
    for night in nights:
        by_subject[night.subject].append(night)
    kappas = {subject: _kappa(own) for subject, own in by_subject.items()}
    warnings = []
    for subject, own in by_subject.items():
        others = [k for name, k in kappas.items() if name != subject and np.isfinite(k)]
        rest = float(np.median(others)) if others else np.nan
        shifts = [note for night in own if (note := _shift(night))]
        if kappas[subject] < _POOR_KAPPA and rest >= _GOOD_KAPPA:
            cause = " ".join(shifts) or "Check its channels, and that its hypnogram is its own."
            warnings.append(
                f"{subject} has κ {kappas[subject]:.2f}, where the others have {rest:.2f}. {cause}"
            )
        else:
            warnings += shifts
    return warnings


def _shift(night: NightPrediction) -> str | None:
    scored = night.expert != UNSCORED
    if scored.sum() < _FEWEST_EPOCHS:
        return None
    reach = min(round(_LONGEST_SHIFT / night.epoch_seconds), len(night.expert) // 4)
    padded = np.pad(night.expert, reach, constant_values=UNSCORED)
    moved = np.lib.stride_tricks.sliding_window_view(padded, len(night.expert))[::-1]
    # Both are judged on the same epochs: among gaps, a shift drops the hard ones at the edges.
    shared = scored & (moved != UNSCORED)
    predicted, size = night.predicted, night.probabilities.shape[1]

    def kappas(stages: np.ndarray) -> np.ndarray:
        rows = np.where(shared, stages, UNSCORED)
        return np.nan_to_num(scores([confusion_matrix(r, predicted, size) for r in rows])["kappa"])

    after, before = kappas(moved), kappas(night.expert)
    best = int(np.where(shared.sum(1) >= scored.sum() / 2, after, -1).argmax())
    if after[best] < max(before[best] + _FAR_BETTER, _GOOD_KAPPA):
        return None
    shift = best - reach
    return (
        f"The hypnogram of {night.recording} fits far better {counted(abs(shift), 'epoch')} "
        f"{'later' if shift > 0 else 'earlier'} (κ {after[best]:.2f}, not {before[best]:.2f}). "
        "Check its start time."
    )


def _confusion(night: NightPrediction) -> np.ndarray:
    return confusion_matrix(night.expert, night.predicted, night.probabilities.shape[1])


def _kappa(nights: Sequence[NightPrediction]) -> float:
    return float(scores(sum(map(_confusion, nights), np.array(0)))["kappa"])
