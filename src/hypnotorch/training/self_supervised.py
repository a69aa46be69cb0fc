"""What follows a pretext task: its test, and the probe on an untrained encoder."""

from typing import Any

import numpy as np

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.evaluation.metrics import score_nights
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.models import Network
from hypnotorch.reports import figures, run
from hypnotorch.tasks.pretext import Pretext, PretextRecipe
from hypnotorch.training.networks import untrained_twin
from hypnotorch.training.phases import held_out_requests
from hypnotorch.training.probing import embed_scored, fit_probe
from hypnotorch.training.results import Results, predict
from hypnotorch.training.settings import Settings

_NIGHTS_IN_PCA = 10


def score_pretext(
    results: Results, task: Pretext, recipe: PretextRecipe, data: SleepDataModule
) -> None:
    scores: dict[str, Any] = {}
    for part in ("val", "test"):
        requests = held_out_requests(recipe, data, part)
        scores[part] = (
            task.evaluate(map(data.windows(part).__getitem__, requests)) if requests else None
        )
    results.metrics["pretext"] = (scores["test"] or {}) | scores
    if shown := scores["test"] or scores["val"]:
        results.figures["pretext_confusion"] = figures.confusion(
            shown["confusion"], task.scores.classes, "True"
        )


def score_baseline(
    results: Results, encoder: Network, settings: Settings, data: SleepDataModule
) -> None:
    """Fit the same probe on the same architecture, with the weights that training starts from."""
    seed = settings.run.seed
    twin = untrained_twin(encoder, seed).to(next(encoder.parameters()).device)
    probed = fit_probe(twin, data, seed, settings.ssl.probe_c)
    scores = {
        part: score_nights(made) if (made := predict(probed, data, part)) else None
        for part in ("val", "test")
    }
    results.metrics["random_encoder"] = (scores["test"] or {}) | scores
    if results.shown:
        nights = data.part(results.shown)[:_NIGHTS_IN_PCA]
        stages = np.concatenate([night.windows.stages for night in nights])
        encoders = {"Trained encoder": encoder, "Untrained encoder": twin}
        embedded = {
            name: embed_scored(network, nights).numpy() for name, network in encoders.items()
        }
        if min(embedded["Trained encoder"].shape) > 2:
            results.figures["embeddings"] = run.embeddings(embedded, stages[stages != UNSCORED])
