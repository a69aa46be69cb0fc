"""Contrastive predictive coding (Banville et al. 2020)."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from pydantic import Field
from torch import Tensor, nn

from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.samplers import Indices, Samples
from hypnotorch.models import Network
from hypnotorch.tasks.pretext import Pretext, check_other_nights, strangers
from hypnotorch.tasks.recipes import PretextRecipe


class CpcRecipe(PretextRecipe):
    n_context: int = Field(ge=1)
    n_predicted: int = Field(ge=1)
    n_negatives: int = Field(ge=1)
    context_size: int = Field(ge=1)
    same_recording_negatives: bool


class Cpc(Pretext):
    """A GRU sums up some epochs, and must pick each of the next few among negatives.

    A sample is the run and then its negatives. The true epoch is always candidate 0, which tells
    the network nothing, since every candidate is scored by itself.
    """

    recipe_class = CpcRecipe

    def __init__(self, network: Network, recipe: CpcRecipe, data: PreparedData, seed: int) -> None:
        check_other_nights(recipe.same_recording_negatives, data)
        self.length = recipe.n_context + recipe.n_predicted
        self.classes = ["true", *(f"negative {n + 1}" for n in range(recipe.n_negatives))]
        self.requirement = f"a run of {self.length} epochs (ssl.n_context and ssl.n_predicted)"
        super().__init__(network, recipe, data, seed)
        size = network.n_embedding or 0
        self.gru = nn.GRU(size, recipe.context_size, batch_first=True)
        self.bilinear = nn.Linear(recipe.context_size, recipe.n_predicted * size, bias=False)

    def suffices(self, night: Indices, alone: bool) -> bool:
        return len(night) > self.length and len(self._starts(night)) > 0

    def draw(self, nights: Sequence[Indices], rng: Generator) -> Samples:
        recipe, samples = self.recipe, []
        shape = (recipe.samples_per_recording, recipe.n_negatives)
        for own, night in enumerate(nights):
            starts = rng.choice(self._starts(night), (shape[0], 1))
            if recipe.same_recording_negatives or len(nights) == 1:
                picks = rng.integers(len(night) - self.length, size=shape)
                negatives = night[np.where(picks < starts, picks, picks + self.length)]
            else:
                negatives = strangers(nights, own, shape, rng)
            samples.append(np.hstack([night[starts + np.arange(self.length)], negatives]))
        epochs = np.concatenate(samples)
        return epochs, np.zeros((len(epochs), recipe.n_predicted), np.int64)

    def forward(self, x: Tensor) -> Tensor:
        """Give `(batch, n_predicted, 1 + n_negatives)`."""
        sizes = [self.recipe.n_context, self.recipe.n_predicted, self.recipe.n_negatives]
        past, future, negatives = self.network.embed(x).split(sizes, dim=1)
        expected = self.bilinear(self.gru(past)[1][0]).view_as(future)
        true = (expected * future).sum(-1, keepdim=True)
        return torch.cat([true, expected @ negatives.mT], dim=-1)

    def _starts(self, night: Indices) -> Indices:
        """Return the places in `night` at which a run crosses no gap."""
        reach = self.length - 1
        return np.flatnonzero(night[reach:] - night[:-reach] == reach)
