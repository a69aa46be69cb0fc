"""Pairs and triples of windows, labelled by how far apart in true time they lie."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hypnotorch.data.samplers import BatchSampler, Samples
from hypnotorch.data.windows import Indices
from hypnotorch.hypnogram import EPOCH_SECONDS
from hypnotorch.preprocessing import Mask


class Timeline:
    """One night's usable epochs, and for each of them which others are near and far.

    Distances are taken on the grid, where gaps and dropped epochs keep their place.
    """

    def __init__(
        self, usable: Mask, offset: int, tau_pos: float, tau_neg: float, size: int
    ) -> None:
        self.size = size
        self.epochs = offset + np.flatnonzero(usable)
        times = self.epochs * EPOCH_SECONDS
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
        return len(self.with_near) > 0 and (len(self.with_far) > 0 or not same_recording)

    def positives(self, count: int, rng: Generator) -> Indices:
        first, last = self._anchors(self.with_near, count, rng)
        between = [rng.integers(first + 1, last)] if self.size == 3 else []
        return self.epochs[np.stack([first, *between, last], axis=1)]

    def negatives(self, count: int, rng: Generator, strangers: Indices | None) -> Indices:
        """Put a far epoch in second place: one of this night, or else one of `strangers`."""
        starts = self.with_far if strangers is None else self.with_near
        if self.size == 3:
            first, last = self._anchors(starts, count, rng)
        else:
            first = last = rng.choice(starts, count)
        if strangers is None:
            before, after = self.far_before[first], self.far_after[last]
            pick = rng.integers(before + len(self.epochs) - after)
            strangers = self.epochs[np.where(pick < before, pick, pick - before + after)]
        return np.stack([self.epochs[first], strangers, self.epochs[last]][: self.size], axis=1)

    def _anchors(self, starts: Indices, count: int, rng: Generator) -> Samples:
        first = rng.choice(starts, count)
        return first, rng.integers(first + self.size - 1, self.near_stop[first])


@dataclass(kw_only=True)
class PretextSampler(BatchSampler):
    """Label 1 for a near pair or an ordered triple, and 0 otherwise, equally often."""

    timelines: Sequence[Timeline]
    per_recording: int
    same_recording: bool = True

    def draw(self, rng: Generator) -> Samples:
        near, far = [], []
        for own, line in enumerate(self.timelines):
            n_near = (self.per_recording + own % 2) // 2  # An odd one alternates.
            n_far = self.per_recording - n_near
            strangers = None if self.same_recording else self._strangers(own, n_far, rng)
            near.append(line.positives(n_near, rng))
            far.append(line.negatives(n_far, rng, strangers))
        epochs = np.concatenate(near + far)
        return epochs, (np.arange(len(epochs)) < sum(map(len, near))).astype(np.int64)

    def _strangers(self, own: int, count: int, rng: Generator) -> Indices:
        others = [line.epochs for index, line in enumerate(self.timelines) if index != own]
        return rng.choice(np.concatenate(others), count)
