"""How well scorers and models agree: consensus, scores against it, and Bland–Altman's limits.

The rules follow Guillot et al. (2020), and docs/agreement.md says where they depart.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hypnotorch.evaluation.scores import (
    HEADLINE,
    confusion_matrix,
    finite_or_none,
    percentile_interval,
    resample_weights,
    scores,
)
from hypnotorch.evaluation.statistics import bland_altman, shared_statistics
from hypnotorch.hypnogram import UNSCORED, Stages, StageSet, StartTime, count_stages

_POOR_KAPPA = 0.3
_FEWEST_EPOCHS = 60  # outside the commonest stage, for κ to mean much


@dataclass(frozen=True)
class MultiScorerNight:
    """One night as several scored it, all on one grid."""

    name: str
    scorers: dict[str, Stages]
    candidates: dict[str, Stages]
    origin: float  # of the first epoch, in seconds after `start`
    start: StartTime | None
    epoch_seconds: float

    @property
    def everyone(self) -> dict[str, Stages]:
        """The scorers' stages and the candidates'."""
        return self.scorers | self.candidates


class Consensus(NamedTuple):
    """The stage that most scorers chose for each epoch, and its share of their votes."""

    stages: Stages
    share: NDArray[np.float64]


def soft_agreement(scorings: Sequence[Stages]) -> list[float]:
    """Return for each scorer the mean of the others' votes for its stage, over their largest."""
    votes, epochs = _votes(scorings), np.arange(len(scorings[0]))
    found = []
    for own in scorings:
        others = votes - _votes([own])
        judged = (own != UNSCORED) & others.any(axis=1)
        shares = others[epochs, own][judged] / others.max(axis=1)[judged]
        found.append(float(shares.mean()) if len(shares) else 0.0)
    return found


def consensus(scorings: Sequence[Stages]) -> Consensus:
    """Take the stage with most votes. A tie goes to the best-ranked scorer who is in it."""
    votes, epochs = _votes(scorings), np.arange(len(scorings[0]))
    most, stages = votes.max(axis=1), np.full(len(epochs), UNSCORED, np.int8)
    # Of two scorers with the same soft agreement, the later one ranks higher.
    for index in np.argsort(np.round(soft_agreement(scorings), 12), kind="stable")[::-1]:
        own = scorings[index]
        decides = (stages == UNSCORED) & (own != UNSCORED) & (votes[epochs, own] == most)
        stages[decides] = own[decides]
    return Consensus(stages, most / np.maximum(votes.sum(axis=1), 1))


def poor_kappa(confusion: Any) -> float | None:
    """Return κ, if it is so low that the two scorings may not be of the same night."""
    counts, kappa = np.sum(confusion, axis=1), float(scores(np.asarray(confusion))["kappa"])
    return kappa if counts.sum() - counts.max() >= _FEWEST_EPOCHS and kappa < _POOR_KAPPA else None


def measure_agreement(nights: Sequence[MultiScorerNight], stage_set: StageSet) -> dict[str, Any]:
    """Return what agreement.json holds of the scorers, the candidates, the pairs and consensus."""
    scorers = list(dict.fromkeys(name for night in nights for name in night.scorers))
    candidates = list(dict.fromkeys(name for night in nights for name in night.candidates))
    references = {name: _reference_consensus(name, nights) for name in scorers}
    # Where a night has one scorer, a candidate is judged against that scorer.
    for_candidates = [
        {night.name: night.scorers[name] for night in nights if name in night.scorers} | truth
        for name in scorers
        for truth in references[name]
    ]

    def judge(name: str, against: Sequence[Mapping[str, Stages]]) -> dict[str, Any]:
        own = {night.name: night.everyone[name] for night in nights if name in night.everyone}
        return _judge(own, against, stage_set)

    whole = [consensus(list(night.scorers.values())).stages for night in nights if night.scorers]
    counts = count_stages(np.concatenate(whole), stage_set)
    return {
        "scorers": {name: judge(name, references[name]) for name in scorers},
        "candidates": {name: judge(name, for_candidates) for name in candidates},
        "pairs": [
            pair
            for a, b in combinations([*scorers, *candidates], 2)
            if (pair := _pair(a, b, nights, stage_set))
        ],
        "consensus": {"unscored": counts.pop("?"), "counts": counts},
    }


def _votes(scorings: Sequence[Stages]) -> NDArray[np.int64]:
    """Return (epochs, stages)."""
    return np.sum([own[:, None] == np.arange(5) for own in scorings], axis=0)


def _reference_consensus(name: str, nights: Sequence[MultiScorerNight]) -> list[dict[str, Stages]]:
    """Return, by night, the two versions of the others' consensus that a scorer is judged against.

    Two others always rank alike, so each of them settles the ties in one version. With more
    others or fewer, the versions are the same.
    """
    first, second = {}, {}
    for night in nights:
        others = [own for other, own in night.scorers.items() if other != name]
        if name in night.scorers and others:
            first[night.name] = second[night.name] = consensus(others).stages
            if len(others) == 2:
                second[night.name] = consensus(others[::-1]).stages
    return [first, second]


def _judge(
    own: Mapping[str, Stages], against: Sequence[Mapping[str, Stages]], stage_set: StageSet
) -> dict[str, Any]:
    """Return the scores against each yardstick, pooled over nights, and then averaged."""
    size = len(stage_set)
    against = [truth for truth in against if truth.keys() & own.keys()]
    names = [name for name in own if any(name in truth for truth in against)]
    matrices = np.zeros((len(names), max(len(against), 1), size, size), int)
    for row, name in enumerate(names):
        for column, truth in enumerate(against):
            if name in truth:
                matrices[row, column] = confusion_matrix(truth[name], own[name], size)

    pooled = matrices.sum(axis=0)
    resampled = scores(np.einsum("rn,nyij->ryij", resample_weights(len(names)), matrices))
    by_stage = {key: _mean(scores(pooled)[key], 0) for key in ("precision", "recall", "f1")}
    return _averaged(pooled) | {
        "intervals": {
            key: list(
                map(finite_or_none, percentile_interval(_mean(resampled[key], 1), len(names)))
            )
            for key in HEADLINE
        },
        "per_stage": {
            stage: {key: finite_or_none(values[code]) for key, values in by_stage.items()}
            | {"n_epochs": round(pooled[:, code].sum(axis=1).mean())}
            for code, stage in enumerate(stage_set.names)
        },
        "per_night": {name: _averaged(one) for name, one in zip(names, matrices, strict=True)},
    }


def _averaged(matrices: NDArray[np.int64]) -> dict[str, Any]:
    counts, each = matrices.sum(axis=(1, 2)), scores(matrices)
    means = {key: finite_or_none(_mean(each[key], 0)) for key in HEADLINE}
    return means | {"n_epochs": round(counts.sum() / max(np.count_nonzero(counts), 1))}


def _mean(values: NDArray[np.float64], axis: int) -> Any:
    """Leave out what is undefined, and give NaN where all is."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis) / np.isfinite(values).sum(axis)


def _pair(
    a: str, b: str, nights: Sequence[MultiScorerNight], stage_set: StageSet
) -> dict[str, Any] | None:
    shared = [night for night in nights if {a, b} <= night.everyone.keys()]
    if not shared:
        return None
    firsts, seconds = ({n.name: n.everyone[name] for n in shared} for name in (a, b))
    judged = _judge(seconds, [firsts], stage_set)
    by_night = {
        night.name: both
        for night in shared
        if (
            both := shared_statistics(
                firsts[night.name], seconds[night.name], night.epoch_seconds, stage_set
            )
        )
    }
    kept = {key: judged[key] for key in (*HEADLINE, "n_epochs", "intervals")}
    return {"a": a, "b": b, **kept, "statistics": bland_altman(by_night)}
