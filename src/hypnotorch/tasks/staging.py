"""Supervised sleep staging."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hypnotorch.data import augmentations, samplers
from hypnotorch.data.datamodule import HeldOut
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.windows import NightBatch, WholeNights, Windows
from hypnotorch.evaluation.inference import predict_night
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.models import Network
from hypnotorch.tasks.losses import Loss
from hypnotorch.tasks.recipes import StagingRecipe
from hypnotorch.tasks.task import Batch, Task


class Staging(Task):
    """Trains on sampled batches, and validates on whole nights, as they will be tested."""

    stages = True

    def __init__(
        self,
        network: Network,
        recipe: StagingRecipe,
        data: PreparedData,
        seed: int,
        phase: str = "train",
    ) -> None:
        super().__init__(network, recipe, data, data.stage_set.names)
        self.phase = phase
        nights, labels = data.part("train"), data.training_labels(seed)
        self.windows = Windows(
            [night.windows for night in nights],
            groups=[night.groups for night in nights],
            n_chans=None if network.any_channels else network.n_chans,
            augmentations=[
                *(augmentations.USLEEP if recipe.augment else ()),
                *recipe.augmentations,
            ],
            skip_blanks=data.needs.skips_blanks,
        )
        self.sampler = _sampler(
            recipe,
            network.context,
            labels=labels[self.windows.indexed],
            bounds=self.windows.bounds,
            cohorts=np.unique([night.cohort or "" for night in nights], return_inverse=True)[1],
            cohort_balance=recipe.cohort_balance,
            batch_size=recipe.batch_size,
            seed=samplers.seed_of(seed, phase),
        )
        weights = samplers.class_weights(labels, len(data.stage_set))
        self.loss = Loss(recipe.loss, weights if recipe.class_weights else None)
        self.loss.check(len(data.stage_set))
        self.penalised = network.first_convolutions() if recipe.first_layer_l2 else []

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: Batch, batch_idx: int = 0) -> dict[str, Tensor]:
        x, labels = batch
        loss = self.loss(self(x).flatten(0, 1).float(), labels.flatten())
        self.track("loss", loss, (labels != UNSCORED).sum())
        total = loss * labels.shape[1] if self.recipe.sum_over_sequence else loss
        for weight in self.penalised:
            total = total + self.recipe.first_layer_l2 / 2 * weight.square().sum()
        return {"loss": total, "data_loss": loss.detach()}

    def held_out(self, part: str) -> HeldOut:
        nights = self.data.part(part)
        return HeldOut(WholeNights(nights), range(len(nights)), None)

    def score(self, batch: NightBatch) -> None:
        self.scores.update(
            self.predict_step(batch).to(self.device), batch.labels, self.loss.weights
        )

    def predict_step(self, batch: NightBatch, batch_idx: int = 0) -> Tensor:
        """Return a night's probabilities, `(epochs, stages)`."""
        if not len(batch.x):
            return torch.empty(0, self.network.n_outputs)
        return predict_night(self.network, batch.x, batch.groups)


def _sampler(recipe: StagingRecipe, context: int, **shared: Any) -> samplers.BatchSampler:
    if recipe.sampling == "sequences":
        return samplers.SequenceSampler(
            length=recipe.sequence_length, step=recipe.sequence_step, **shared
        )
    if recipe.sampling == "balanced_sequences":
        return samplers.BalancedSequenceSampler(length=recipe.sequence_length, **shared)
    oversample = recipe.sampling == "oversampled"
    return samplers.EpochSampler(context=context, oversample=oversample, **shared)
