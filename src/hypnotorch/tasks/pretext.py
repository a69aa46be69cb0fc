"""Relative positioning and temporal shuffling (Banville et al. 2020)."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn
from torch.nn import functional

from hypnotorch.hypnogram import EPOCH_SECONDS
from hypnotorch.models import Network
from hypnotorch.tasks.task import Batch, Recipe, Task

CLASSES = {2: ("far", "near"), 3: ("shuffled", "ordered")}


class PretextRecipe(Recipe):
    n_windows: int = Field(ge=2, le=3)  # pairs for relative positioning, triples for shuffling
    tau_pos_seconds: float
    tau_neg_seconds: float
    samples_per_recording: int = Field(ge=2)
    same_recording_negatives: bool = True
    dropout: float = Field(0.5, ge=0, lt=1)

    @model_validator(mode="after")
    def _check_distances(self) -> Self:
        least = EPOCH_SECONDS * (self.n_windows - 1)
        if not least <= self.tau_pos_seconds <= self.tau_neg_seconds:
            raise ValueError(
                f"it needs {least} ≤ tau_pos_seconds ≤ tau_neg_seconds, and they are "
                f"{self.tau_pos_seconds:g} and {self.tau_neg_seconds:g}"
            )
        return self


class Pretext(Task):
    """One encoder reads every window, and a linear layer their absolute differences."""

    def __init__(self, network: Network, recipe: PretextRecipe) -> None:
        super().__init__(network, recipe, CLASSES[recipe.n_windows])
        n_inputs = (recipe.n_windows - 1) * (network.n_embedding or 0)
        self.head = nn.Sequential(nn.Dropout(recipe.dropout), nn.Linear(n_inputs, 1))

    def trained_parameters(self) -> list[nn.Parameter]:
        return [*self.network.encoder_parameters(), *self.head.parameters()]

    def forward(self, x: Tensor) -> Tensor:
        """`(batch, windows, channels, samples)` gives one logit for each sample."""
        embeddings = self.network.encode(x.flatten(0, 1)).unflatten(0, x.shape[:2])
        return self.head(embeddings.diff(dim=1).abs().flatten(1))[:, 0].float()

    def training_step(self, batch: Batch) -> dict[str, Tensor]:
        x, labels = batch
        logits = self(x)
        loss = functional.binary_cross_entropy_with_logits(logits, labels.float())
        return {
            "loss": loss,
            "data_loss": loss.detach(),
            "count": labels.new_tensor(len(labels)),
            "correct": ((logits > 0) == labels).sum(),
        }

    def validation_step(self, batch: Batch) -> None:
        x, labels = batch
        if not len(labels):
            return self.skip_batch()
        logits = self(x)
        return self.scores.update(torch.stack([-logits, logits], dim=1).sigmoid(), labels)

    @torch.no_grad()
    def evaluate(self, batches: Iterable[Batch]) -> dict[str, Any]:
        self.eval().scores.reset()
        for x, labels in batches:
            self.validation_step((x.to(self.device), labels.to(self.device)))
        scores = dict(self.scores.compute())
        scores["n_samples"], per_class = scores.pop("n_epochs"), scores.pop("per_stage")
        for entry in per_class.values():
            entry["n_samples"] = entry.pop("n_epochs")
        return scores | {"per_class": per_class}
