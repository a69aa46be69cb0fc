"""Fitting the linear probe on an encoder."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hypnotorch.data.cohort import PreparedNight
from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.evaluation.inference import embed_night
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.models import Network, ProbedEncoder
from hypnotorch.tasks.probe import LinearProbe
from hypnotorch.terminal import progress_bar
from hypnotorch.training.devices import Devices
from hypnotorch.training.fit import interruptible


def embed_scored(encoder: Network, nights: Sequence[PreparedNight]) -> Tensor:
    """Return the embeddings of the scored epochs of `nights`, in order."""
    with progress_bar() as bar:
        return torch.cat(
            [
                embed_night(
                    encoder, night.windows, torch.from_numpy(night.windows.stages != UNSCORED)
                )
                for night in bar.track(nights, description="Embedding")
            ]
        )


def fit_probe(encoder: Network, data: SleepDataModule, seed: int, c: float) -> ProbedEncoder:
    """The fit is convex and needs float64, so it runs on one CPU whatever the trainer."""
    nights = data.part("train")
    scored = torch.cat([torch.from_numpy(night.windows.stages != UNSCORED) for night in nights])
    labels = torch.from_numpy(data.training_labels(seed)).long()[scored]
    probe = LinearProbe(embed_scored(encoder, nights), labels, c)
    with interruptible():
        Devices({"accelerator": "cpu", "devices": 1}, 1).trainer(max_epochs=1).fit(probe, [0])
    probed = ProbedEncoder(encoder)
    probed.head.load_state_dict(probe.as_head())
    return probed.to(next(encoder.parameters()).device).eval()
