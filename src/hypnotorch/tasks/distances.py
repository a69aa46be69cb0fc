"""Relative positioning and temporal shuffling (Banville et al. 2020)."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.samplers import Indices, Samples
from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import USUAL_EPOCH_SECONDS
from hypnotorch.networks import Network
from hypnotorch.tasks.pretext import Pretext, check_other_nights, draw_from_other_nights
from hypnotorch.tasks.recipes import DistanceRecipe


class RelativePositioning(Pretext):
    """The task of telling whether two windows are near in time, from their embeddings."""

    recipe_class = DistanceRecipe
    classes = ("far", "near")
    n_windows = 2

    def __init__(
        self, network: Network, recipe: DistanceRecipe, data: PreparedData, seed: int
    ) -> None:
        self.epoch_seconds = data.options.epoch_seconds
        least = self.epoch_seconds * (self.n_windows - 1)
        if recipe.tau_pos_seconds < least:
            raise HypnotorchError(f"{self.n_windows} windows need ssl.tau_pos_seconds ≥ {least:g}.")
        check_other_nights(recipe.same_recording_negatives, data)
        self.requirement = f"ssl.tau_neg_seconds={recipe.tau_neg_seconds:g}"
        super().__init__(network, recipe, data, seed)
        n_inputs = (self.n_windows - 1) * (network.n_embedding or 0)
        self.head = nn.Sequential(nn.Dropout(recipe.dropout), nn.Linear(n_inputs, 1))
        if recipe.loss is None:
            self.loss.custom = _binary_cross_entropy

    @override
    def suffices(self, night: Indices, alone: bool) -> bool:
        line = NightTimeline(night, self.recipe, self.n_windows, self.epoch_seconds)
        return line.suffices(alone or self.recipe.same_recording_negatives)

    @override
    def draw(self, nights: Sequence[Indices], rng: Generator) -> Samples:
        return draw_by_distance(nights, self.recipe, self.n_windows, rng, self.epoch_seconds)

    @override
    def forward(self, x: Tensor) -> Tensor:
        logit = self.head(self.network.embed(x).diff(dim=1).abs().flatten(1))
        return torch.cat([torch.zeros_like(logit), logit], dim=1)


class TemporalShuffling(RelativePositioning):
    """The task of telling whether a window lies between two near ones, or far from both."""

    classes = ("shuffled", "ordered")
    n_windows = 3


def _binary_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.binary_cross_entropy_with_logits(logits[:, 1], labels.float())


def draw_by_distance(
    nights: Sequence[Indices],
    recipe: DistanceRecipe,
    size: int,
    rng: Generator,
    epoch_seconds: float = USUAL_EPOCH_SECONDS,
) -> Samples:
    """Draw samples of label 1 (a near pair or an ordered triple) and label 0, equally often."""
    same = recipe.same_recording_negatives or len(nights) == 1
    near, far = [], []
    for own, night in enumerate(nights):
        line = NightTimeline(night, recipe, size, epoch_seconds)
        n_near = (recipe.samples_per_recording + own % 2) // 2  # An odd one alternates.
        n_far = recipe.samples_per_recording - n_near
        others = None if same else draw_from_other_nights(nights, own, n_far, rng)
        near.append(line.positives(n_near, rng))
        far.append(line.negatives(n_far, rng, others))
    epochs = np.concatenate(near + far)
    return epochs, (np.arange(len(epochs)) < sum(map(len, near))).astype(np.int64)


class NightTimeline:
    """One night's usable epochs, and for each of them which others are near and far.

    Distances are taken on the grid, where gaps and dropped epochs keep their place.
    """

    def __init__(
        self,
        epochs: Indices,
        recipe: DistanceRecipe,
        size: int,
        epoch_seconds: float = USUAL_EPOCH_SECONDS,
    ) -> None:
        self.epochs, self.size = epochs, size
        tau_pos, tau_neg = (
            round(seconds / epoch_seconds, 6)
            for seconds in (recipe.tau_pos_seconds, recipe.tau_neg_seconds)
        )
        times = self.epochs
        own = np.arange(len(times))
        self.near_stop = np.searchsorted(times, times + tau_pos, side="right")
        self.far_before = np.searchsorted(times, times - tau_neg, side="left")
        self.far_after = np.searchsorted(times, times + tau_neg, side="right")
        # A pair needs one near epoch ahead, and a triple two, so that one can lie between.
        self.with_near = own[self.near_stop - own >= size]
        last = self.near_stop - 1 if size == 3 else own
        with_far = own[(self.far_before > 0) | (self.far_after[last] < len(times))]
        self.with_far = np.intersect1d(with_far, self.with_near) if size == 3 else with_far

    def suffices(self, same_recording: bool) -> bool:
        """Whether the night has near epochs, and if need be far ones."""
        return len(self.with_near) > 0 and (len(self.with_far) > 0 or not same_recording)

    def positives(self, count: int, rng: Generator) -> Indices:
        """Draw `count` near pairs, or ordered triples."""
        first, last = self._anchors(self.with_near, count, rng)
        between = [rng.integers(first + 1, last)] if self.size == 3 else []
        return self.epochs[np.stack([first, *between, last], axis=1)]

    def negatives(self, count: int, rng: Generator, others: Indices | None) -> Indices:
        """Draw `count` samples whose second epoch is far: one of this night, or of `others`."""
        starts = self.with_far if others is None else self.with_near
        if self.size == 3:
            first, last = self._anchors(starts, count, rng)
        else:
            first = last = rng.choice(starts, count)
        if others is None:
            before, after = self.far_before[first], self.far_after[last]
            pick = rng.integers(before + len(self.epochs) - after)
            others = self.epochs[np.where(pick < before, pick, pick - before + after)]
        return np.stack([self.epochs[first], others, self.epochs[last]][: self.size], axis=1)

    def _anchors(self, starts: Indices, count: int, rng: Generator) -> Samples:
        first = rng.choice(starts, count)
        return first, rng.integers(first + self.size - 1, self.near_stop[first])
