"""Which epochs make up each training batch.

A pass is a function of the seed, its number and the rank alone, so a resumed run draws what
an unbroken one would. Every rank gets the same number of batches.
"""

import zlib
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from typing_extensions import override

from hypnotorch.hypnogram import STAGES, UNSCORED, Stages

Indices = NDArray[np.int64]
Samples = tuple[Indices, Indices]

PADDING = -1  # an index that reads as zeros
_MOST_SKIPPED = 4


class BatchIndices(NamedTuple):
    """A batch as a sampler describes it: its epochs and their labels."""

    epochs: Indices  # (batch, length)
    labels: Indices
    seed: int = 0  # for channel picks and augmentation, so that workers need no state
    continued: NDArray[np.bool_] | None = None  # whether a row goes on from the last batch's


@dataclass(kw_only=True)
class BatchSampler:
    """The base of every sampler, which yields one rank its batches of a pass."""

    batch_size: int
    seed: int
    rank: int = 0
    world_size: int = 1
    epoch: int = 0

    @abstractmethod
    def draw(self, rng: Generator) -> Samples:
        """Return the epochs and labels of a pass for all ranks, always equally many.

        Ranks take them in turn, so samples ordered by class give each rank the same balance.
        """

    def set_epoch(self, epoch: int) -> None:
        """Choose the pass to draw."""
        self.epoch = epoch

    @cached_property
    def _share(self) -> int:
        return -(-len(self.draw(np.random.default_rng(0))[0]) // self.world_size)

    def __len__(self) -> int:
        return -(-self._share // self.batch_size)

    def __iter__(self) -> Iterator[BatchIndices]:
        epochs, labels = self.draw(np.random.default_rng([self.seed, self.epoch]))
        rng = np.random.default_rng([self.seed, self.epoch, self.rank + 1])
        own = rng.permutation(self.rank + self.world_size * np.arange(self._share)) % len(epochs)
        for first in range(0, len(own), self.batch_size):
            rows = own[first : first + self.batch_size]
            yield BatchIndices(epochs[rows], labels[rows], int(rng.integers(2**63)))


@dataclass(kw_only=True)
class StagingSampler(BatchSampler):
    """The base of the samplers that draw scored epochs."""

    labels: Stages  # of all nights, one after another
    bounds: Indices  # where each night begins, and where the last one ends
    cohorts: Indices | None = None  # of each night, numbered from 0
    cohort_balance: float = 0.0  # how often a cohort is drawn evenly, and not by its nights

    @cached_property
    def by_stage(self) -> list[Indices]:
        """The epochs of each stage that occurs."""
        return _by_stage(self.labels)

    @cached_property
    def cohort_odds(self) -> NDArray[np.float64] | None:
        """The chance of drawing each cohort that has labels, or None if it changes nothing."""
        if self.cohorts is None or not self.cohort_balance:
            return None
        present = np.unique(self.cohort_of(np.flatnonzero(self.labels != UNSCORED)))
        nights = np.bincount(self.cohorts)[present]
        odds = np.zeros(self.cohorts.max() + 1)
        odds[present] = (
            self.cohort_balance / len(present) + (1 - self.cohort_balance) * nights / nights.sum()
        )
        return odds if len(present) > 1 else None

    def cohort_of(self, epochs: Indices) -> Indices:
        """Return the number of the cohort of each epoch."""
        assert self.cohorts is not None
        return self.cohorts[np.searchsorted(self.bounds, epochs, side="right") - 1]

    def resample_cohorts(self, anchors: Indices, rng: Generator) -> Indices:
        """Return indices into `anchors`, repeated or left out so as to weight the cohorts."""
        if self.cohort_odds is None:
            return np.arange(len(anchors))
        cohorts = self.cohort_of(anchors)
        odds = self.cohort_odds[cohorts] / np.bincount(cohorts)[cohorts]
        return np.sort(rng.choice(len(anchors), len(anchors), p=odds / odds.sum()))

    def night_bounds(self, epochs: Indices) -> tuple[Indices, Indices]:
        """Return where each epoch's night begins and stops."""
        night = np.searchsorted(self.bounds, epochs, side="right")
        return self.bounds[night - 1], self.bounds[night]

    def sequences_around(self, anchors: Indices, places: Indices, length: int) -> Samples:
        """Put each anchor at its place in a sequence, as nearly as its night's ends allow."""
        first, stop = self.night_bounds(anchors)
        starts = np.maximum(np.minimum(anchors - places, stop - length), first)
        epochs = starts[:, None] + np.arange(length)
        epochs[epochs >= stop[:, None]] = PADDING
        return epochs, np.where(epochs == PADDING, UNSCORED, self.labels[epochs]).astype(np.int64)


@dataclass(kw_only=True)
class EpochSampler(StagingSampler):
    """A sampler of every scored epoch, with `context` unlabelled neighbours on each side."""

    context: int = 0
    past: int = 0  # further unlabelled epochs before it
    oversample: bool = False  # repeat each stage's epochs until they match the commonest

    @override
    def draw(self, rng: Generator) -> Samples:
        groups = [rng.permutation(group) for group in self.by_stage]
        if self.oversample:
            groups = [np.resize(group, max(map(len, groups))) for group in groups]
        centres = np.concatenate(groups)
        centres = centres[self.resample_cohorts(centres, rng)]
        first, stop = self.night_bounds(centres)
        epochs = centres[:, None] + np.arange(-self.context - self.past, self.context + 1)
        labels = np.full(epochs.shape, UNSCORED)
        labels[:, self.context + self.past] = self.labels[centres]
        return np.clip(epochs, first[:, None], stop[:, None] - 1), labels


@dataclass(kw_only=True)
class SequenceSampler(StagingSampler):
    """A sampler that cuts each night into sequences, at other places in each pass."""

    length: int
    step: int | None = None  # from one sequence's start to the next; None is `length`

    @override
    def draw(self, rng: Generator) -> Samples:
        shifts = rng.integers(self.length, size=len(self.bounds) - 1)
        offsets = range(0, self.length, self.step or self.length)
        cuts = [self._cut((shifts + offset) % self.length, rng) for offset in offsets]
        epochs, labels = zip(*cuts, strict=True)
        return np.concatenate(epochs), np.concatenate(labels)

    def _cut(self, shifts: Indices, rng: Generator) -> Samples:
        anchors, places = self._tiles(shifts)
        # The count varies with the shifts, and must not: repeat a few, up to the most possible.
        rows = np.resize(rng.permutation(len(anchors)), self._most)
        rows = rows[self.resample_cohorts(anchors[rows], rng)]
        return self.sequences_around(anchors[rows], places[rows], self.length)

    @cached_property
    def _most(self) -> int:
        counts = []
        for shift in range(self.length):
            anchors, _ = self._tiles(np.full(len(self.bounds) - 1, shift))
            counts.append(np.histogram(anchors, self.bounds)[0])
        return int(np.max(counts, axis=0).sum())

    def _tiles(self, shifts: Indices) -> Samples:
        """Return a scored epoch of each tile that has any, and its place in that tile."""
        scored = np.flatnonzero(self.labels != UNSCORED)
        night = np.searchsorted(self.bounds, scored, side="right") - 1
        tile, place = np.divmod(scored - self.bounds[night] + shifts[night], self.length)
        opens = np.append(True, (np.diff(tile) != 0) | (np.diff(night) != 0))
        return scored[opens], place[opens]


@dataclass(kw_only=True)
class ConsecutiveSequenceSampler(SequenceSampler):
    """TinySleepNet's sampler: each row of a batch goes on where it stopped in the last one.

    The nights are laid end to end in a random order, and each row walks through its own share.
    """

    @override
    def draw(self, rng: Generator) -> Samples:
        n_nights = len(self.bounds) - 1
        # The sequences of a night begin up to four epochs late, so that their edges move.
        skipped = rng.integers(_MOST_SKIPPED + 1, size=n_nights)
        anchors, places = self._tiles(-skipped % self.length)
        nights = np.searchsorted(self.bounds, anchors, side="right") - 1
        order = np.argsort(rng.permutation(n_nights)[nights], kind="stable")
        rows = np.resize(order, self._most)
        return self.sequences_around(anchors[rows], places[rows], self.length)

    @override
    def __iter__(self) -> Iterator[BatchIndices]:
        epochs, labels = self.draw(np.random.default_rng([self.seed, self.epoch]))
        rng = np.random.default_rng([self.seed, self.epoch, self.rank + 1])
        n_rows = -(-self._share // len(self))
        starts = self.rank * self._share + len(self) * np.arange(n_rows)
        for step in range(len(self)):
            rows = (starts + step) % len(epochs)
            first = epochs[rows, 0]
            continued = (first == epochs[rows - 1, -1] + 1) & ~np.isin(first, self.bounds)
            seed = int(rng.integers(2**63))
            yield BatchIndices(epochs[rows], labels[rows], seed, continued & (step > 0))


@dataclass(kw_only=True)
class BalancedSequenceSampler(StagingSampler):
    """U-Sleep's sampler: it draws a cohort, a stage, an epoch, and its place in a sequence."""

    length: int

    @override
    def draw(self, rng: Generator) -> Samples:
        # About as many epochs as are scored, but never less than a batch.
        count = max(
            -(-sum(map(len, self.by_stage)) // self.length), self.batch_size * self.world_size
        )
        if self.cohort_odds is None:
            anchors = _evenly(self.by_stage, count, rng)
        else:
            cohorts = self.cohort_of(np.arange(len(self.labels)))
            anchors = np.concatenate(
                [
                    _evenly(_by_stage(np.where(cohorts == cohort, self.labels, UNSCORED)), n, rng)
                    for cohort, n in enumerate(rng.multinomial(count, self.cohort_odds))
                    if n
                ]
            )
        return self.sequences_around(anchors, rng.integers(self.length, size=count), self.length)


def _by_stage(labels: Stages) -> list[Indices]:
    groups = (np.flatnonzero(labels == stage) for stage in range(len(STAGES)))
    return [group for group in groups if len(group)]


def _evenly(by_stage: list[Indices], count: int, rng: Generator) -> Indices:
    stages = np.sort(rng.integers(len(by_stage), size=count))
    return np.array([rng.choice(by_stage[stage]) for stage in stages])


def derive_seed(seed: int, name: str) -> int:
    """Return a seed of its own for each phase or split."""
    return zlib.crc32(f"{seed} {name}".encode())


def keep_labels(labels: Stages, per_class: int, seed: int) -> Stages:
    """Hide all but `per_class` labels of each stage. A larger budget contains a smaller one."""
    kept = np.full_like(labels, UNSCORED)
    for stage in range(len(STAGES)):
        order = np.random.default_rng([seed, stage]).permutation(np.flatnonzero(labels == stage))
        kept[order[:per_class]] = stage
    return kept


def class_weights(labels: Stages, n_stages: int = 5) -> list[float]:
    """Return scikit-learn's "balanced" weights, and 0 for a stage that is absent."""
    counts = np.bincount(labels[labels != UNSCORED], minlength=n_stages)
    return [float(counts.sum() / (np.count_nonzero(counts) * n)) if n else 0.0 for n in counts]
