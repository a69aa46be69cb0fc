"""Contrastive predictive coding (Banville et al. 2020)."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from pydantic import Field
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.samplers import Indices, Samples
from hypnotorch.networks import Network
from hypnotorch.tasks.pretext import Pretext, check_other_nights, draw_from_other_nights
from hypnotorch.tasks.recipes import PretextRecipe
from hypnotorch.tasks.task import Batch


class CpcRecipe(PretextRecipe):
    """The keys of contrastive predictive coding."""

    n_context: int = Field(ge=1)
    n_predicted: int = Field(ge=1)
    n_negatives: int = Field(ge=1)
    context_size: int = Field(ge=1)
    same_recording_negatives: bool


class Cpc(Pretext):
    """Contrastive predictive coding: a GRU sums up some epochs, and picks each of the next few.

    A sample is a run of epochs and then its negatives. Its labels say where among the candidates
    each true epoch stands. At one fixed place, κ would always be 0 and ties would count as hits.
    """

    recipe_class = CpcRecipe

    def __init__(self, network: Network, recipe: CpcRecipe, data: PreparedData, seed: int) -> None:
        check_other_nights(recipe.same_recording_negatives, data)
        self.length = recipe.n_context + recipe.n_predicted
        self.classes = [f"candidate {n + 1}" for n in range(1 + recipe.n_negatives)]
        self.requirement = f"a run of {self.length} epochs (ssl.n_context and ssl.n_predicted)"
        super().__init__(network, recipe, data, seed)
        size = network.n_embedding or 0
        self.gru = nn.GRU(size, recipe.context_size, batch_first=True)
        self.bilinear = nn.Linear(recipe.context_size, recipe.n_predicted * size, bias=False)

    @override
    def suffices(self, night: Indices, alone: bool) -> bool:
        return len(night) > self.length and len(self._starts(night)) > 0

    @override
    def draw(self, nights: Sequence[Indices], rng: Generator) -> Samples:
        recipe, samples = self.recipe, []
        shape = (recipe.samples_per_recording, recipe.n_negatives)
        for own, night in enumerate(nights):
            starts = rng.choice(self._starts(night), (shape[0], 1))
            if recipe.same_recording_negatives or len(nights) == 1:
                picks = rng.integers(len(night) - self.length, size=shape)
                negatives = night[np.where(picks < starts, picks, picks + self.length)]
            else:
                negatives = draw_from_other_nights(nights, own, shape, rng)
            samples.append(np.hstack([night[starts + np.arange(self.length)], negatives]))
        epochs = np.concatenate(samples)
        places = np.arange(len(epochs) * recipe.n_predicted) % len(self.classes)
        return epochs, places.reshape(len(epochs), -1)

    def forward(self, x: Tensor) -> Tensor:
        """Give `(batch, n_predicted, 1 + n_negatives)`, with the true epoch first."""
        sizes = [self.recipe.n_context, self.recipe.n_predicted, self.recipe.n_negatives]
        past, future, negatives = self.network.embed(x).split(sizes, dim=1)
        expected = self.bilinear(self.gru(past)[1][0]).view_as(future)
        true = (expected * future).sum(-1, keepdim=True)
        return torch.cat([true, expected @ negatives.mT], dim=-1)

    @override
    def logits(self, batch: Batch) -> Tensor:
        x, places = batch
        count = len(self.classes)
        turned = (torch.arange(count, device=x.device) - places[..., None]) % count
        return self(x).take_along_dim(turned, dim=-1)

    def _starts(self, night: Indices) -> Indices:
        """Return the places in `night` at which a run crosses no gap."""
        reach = self.length - 1
        return np.flatnonzero(night[reach:] - night[:-reach] == reach)
