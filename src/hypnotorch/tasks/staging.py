"""Supervised sleep staging."""

from collections.abc import Sequence
from typing import Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from hypnotorch.data.store import StoredNight
from hypnotorch.evaluation.inference import predict_night
from hypnotorch.hypnogram import STAGES, UNSCORED
from hypnotorch.models import Network, ProbedEncoder
from hypnotorch.tasks.task import Batch, Recipe, Task


class StagingRecipe(Recipe):
    sampling: Literal["epochs", "oversampled", "sequences", "balanced_sequences"] = "epochs"
    sequence_length: int = Field(1, ge=1)
    class_weights: bool = False
    augment: bool = False
    sum_over_sequence: bool = False
    first_layer_l2: float = Field(0, ge=0)


class Staging(Task):
    """Trains on sampled batches, and validates on whole nights, as they will be tested."""

    weights: Tensor | None

    def __init__(
        self,
        network: Network,
        recipe: StagingRecipe,
        class_weights: Sequence[float] | None = None,
        val_nights: Sequence[StoredNight] = (),
        groups: Sequence[Sequence[int]] = (),
    ) -> None:
        super().__init__(network, recipe, STAGES)
        self.val_nights, self.groups = val_nights, groups
        self.sum_over_sequence, self.l2 = recipe.sum_over_sequence, recipe.first_layer_l2
        self.penalised = network.first_convolutions() if self.l2 else []
        weights = None if class_weights is None else torch.tensor(class_weights)
        self.register_buffer("weights", weights, persistent=False)

    def trained_parameters(self) -> list[nn.Parameter]:
        if isinstance(self.network, ProbedEncoder):
            return [*self.network.encoder_parameters(), *self.network.head.parameters()]
        return list(self.parameters())

    def training_step(self, batch: Batch) -> dict[str, Tensor]:
        x, labels = batch
        logits = self.network(x).flatten(0, 1).float()
        loss = functional.cross_entropy(
            logits, labels.flatten(), self.weights, ignore_index=UNSCORED
        )
        total = loss * labels.shape[1] if self.sum_over_sequence else loss
        for weight in self.penalised:
            total = total + self.l2 / 2 * weight.square().sum()
        return {"loss": total, "data_loss": loss.detach(), "count": (labels != UNSCORED).sum()}

    def validation_step(self, night: int) -> None:
        if night < 0:
            return self.skip_batch()
        windows = self.val_nights[night]
        probabilities = predict_night(self.network, windows, self.groups).to(self.device)
        labels = torch.from_numpy(windows.stages).long().to(self.device)
        return self.scores.update(probabilities, labels, self.weights)
