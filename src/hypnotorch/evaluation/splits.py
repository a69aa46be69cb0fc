"""Scoring the nights of a split."""

from typing import Any

from hypnotorch.data.prepared import PreparedData
from hypnotorch.evaluation.inference import predict_night
from hypnotorch.evaluation.metrics import NightPrediction, score_nights
from hypnotorch.networks import Network
from hypnotorch.terminal import progress_bar


def predict_split(network: Network, data: PreparedData, part: str) -> list[NightPrediction]:
    """Return the probabilities for each labelled night of "train", "val" or "test"."""
    nights = [night for night in data.part(part) if night.labelled]
    with progress_bar() as bar:
        return [
            NightPrediction(
                subject=night.subject,
                recording=night.name,
                origin=night.windows.origin,
                expert=night.stages,
                probabilities=predict_night(network, night.windows, night.groups).numpy(),
                cohort=night.cohort or data.options.name,
                epoch_seconds=data.options.epoch_seconds,
            )
            for night in bar.track(nights, description=f"Scoring the {part} split")
        ]


def score_held_out(network: Network, data: PreparedData) -> dict[str, dict[str, Any] | None]:
    """Return the scores on the validation and the test split."""
    return {part: score_nights(predict_split(network, data, part)) for part in ("val", "test")}
