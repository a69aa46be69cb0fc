"""The datasets: batches of epochs from any nights under one index, and whole nights."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from hypnotorch.data.augmentations import Augmentation
from hypnotorch.data.batch import Batch, Groups
from hypnotorch.data.facts import NightFacts
from hypnotorch.data.nights import PreparedNight
from hypnotorch.data.samplers import PADDING, BatchIndices, Indices
from hypnotorch.data.store import FileHandleCache, StoredNight
from hypnotorch.hypnogram import UNSCORED, Shares, Stages
from hypnotorch.recording import Signal


class EpochDataset(Dataset[tuple[Tensor, ...]]):
    """The epochs of some nights. `BatchIndices` give `(batch, epochs, channels, samples)`.

    Args:
        groups: For each night, the sets of channels of which a sample gets one at random.
        n_chans: What a group is cut or padded to. None draws any number for each batch.
        skip_blanks: Leave gaps and flat epochs out of the index, and keep zeros as they are.
    """

    def __init__(
        self,
        nights: Sequence[StoredNight],
        groups: Sequence[Groups] | None = None,
        n_chans: int | None = None,
        augmentations: Sequence[Augmentation] = (),
        skip_blanks: bool = False,
    ) -> None:
        self.nights, self.groups, self.n_chans = list(nights), groups, n_chans
        self.augmentations, self.skip_blanks = augmentations, skip_blanks
        masks = [night.usable | (not skip_blanks) for night in nights]
        self.indexed = np.concatenate(masks)  # which of the nights' epochs have an index
        self.bounds = np.cumsum([0, *(mask.sum() for mask in masks)])
        self._stored_at = np.concatenate([np.flatnonzero(mask) for mask in masks])
        self._files = FileHandleCache()

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def __getitem__(self, request: BatchIndices) -> tuple[Tensor, ...]:
        x, labels = self.read(request.epochs.ravel()), request.labels
        x = x.reshape(*request.epochs.shape, *x.shape[1:])
        rng = np.random.default_rng(request.seed)
        if self.groups and self.n_chans:
            x = self._pick_groups(x, self._owners(request.epochs[:, 0]), rng)
        elif self.groups:
            x = _pick_any(x, labels, rng)
        blank = np.asarray(~x.any(axis=3)) if self.skip_blanks else None
        for sample in x:
            for augmentation in self.augmentations:
                if (changed := augmentation(sample, rng)) is not None:
                    sample[:] = changed
        if blank is not None:
            x[blank] = 0
            labels = np.where(blank.all(axis=2), UNSCORED, labels)
        parts = (x, labels) if request.continued is None else (x, labels, request.continued)
        return tuple(map(torch.from_numpy, parts))

    def read(self, epochs: Indices) -> Signal:
        """Return `(epochs, channels, samples)`, with zeros for channels that a night lacks."""
        widths = {night.shape[1] for night in self.nights}
        allocate = np.empty if len(widths) == 1 else np.zeros
        result = allocate((len(epochs), max(widths), self.nights[0].shape[2]), "<f4")
        result[epochs == PADDING] = 0
        places = zip(self._owners(epochs).tolist(), self._stored_at[epochs].tolist(), strict=True)
        for target, (owner, epoch) in zip(result, places, strict=True):
            if owner >= 0:
                night = self.nights[owner]
                night.read_into(self._files.get(night), epoch, target[: night.shape[1]])
        return result

    def locate(self, epochs: Indices) -> tuple[Indices, Indices]:
        """Return the night of each epoch, and its place in that night. Padding has -1 for both."""
        return self._owners(epochs), np.where(epochs == PADDING, PADDING, self._stored_at[epochs])

    def _owners(self, epochs: Indices) -> Indices:
        return np.searchsorted(self.bounds, epochs, side="right") - 1

    def _pick_groups(self, x: Signal, owners: Indices, rng: Generator) -> Signal:
        assert self.groups and self.n_chans
        offers = [self.groups[owner] for owner in owners]
        whole = [list(range(x.shape[2]))]
        if self.n_chans == x.shape[2] and all(offer == whole for offer in offers):
            return x
        picked = np.zeros((*x.shape[:2], self.n_chans, x.shape[3]), np.float32)
        for row, place in enumerate(rng.integers([len(offer) for offer in offers])):
            group = list(offers[row][place])[: self.n_chans]
            picked[row, :, : len(group)] = x[row][:, group]
        return picked


def _pick_any(x: Signal, labels: Indices, rng: Generator) -> Signal:
    """Give each sample the same number of its live channels, few more often than many."""
    live = (x.any(axis=3) & (labels != UNSCORED)[..., None]).any(axis=1)
    odds = 1 / np.arange(1, live.sum(axis=1).max() + 1)
    count = 1 + rng.choice(len(odds), p=odds / odds.sum())
    picked = np.zeros((*x.shape[:2], count, x.shape[3]), np.float32)
    for row, own in enumerate(live):
        group = rng.permutation(np.flatnonzero(own))[:count]
        picked[row, :, : len(group)] = x[row][:, group]
    return picked


class BatchDataset(Dataset[Batch]):
    """The batches that a sampler describes, each with what is known of its samples.

    Args:
        nights: The index in `facts` of each of the nights in `windows`.
        single: Leave out the axis of epochs, since each sample has one.
        views: How often each sample is augmented.
        targets: The probability of each stage, for each epoch in `windows`.
    """

    def __init__(
        self,
        windows: EpochDataset,
        nights: Indices,
        facts: NightFacts,
        single: bool,
        views: int = 1,
        targets: Shares | None = None,
    ) -> None:
        self.views, self.targets = views, targets
        self.windows, self.nights, self.facts, self.single = windows, nights, facts, single

    def __getitem__(self, request: BatchIndices) -> Batch:
        x, labels, *continued = self.windows[request]
        owners, places = self.windows.locate(request.epochs)
        if self.views > 1:
            others = (request._replace(seed=request.seed + view) for view in range(1, self.views))
            x = torch.cat([x, *(self.windows[other][0] for other in others)], dim=1)
        epochs = request.epochs
        if self.single:
            labels, places, epochs = labels[:, 0], places[:, 0], epochs[:, 0]
            x = x[:, 0] if self.views == 1 else x
        batch = _batch(x, labels, places, self.nights[owners[:, 0]], self.facts)
        batch.continued = continued[0] if continued else None
        if self.targets is not None:
            batch.targets = torch.from_numpy(self.targets[epochs]) * (labels != UNSCORED)[..., None]
        return batch


class NightDataset(Dataset[Batch]):
    """Whole nights by their index. None gives a batch without epochs.

    Args:
        labels: For some nights, what is left of their stages under a label budget.
    """

    def __init__(
        self, nights: Sequence[PreparedNight], facts: NightFacts, labels: Mapping[int, Stages]
    ) -> None:
        self.nights, self.facts, self.labels = nights, facts, labels

    def __getitem__(self, index: int | None) -> Batch:
        epochs = slice(0 if index is None else None)
        index = index or 0
        night = self.nights[index]
        x = torch.from_numpy(night.windows[epochs])
        labels = torch.from_numpy(self.labels.get(index, night.stages)[epochs]).long()
        batch = _batch(x, labels, np.arange(len(x)), np.full(len(x), index), self.facts)
        stages = night.training_stages if index in self.labels else night.stages
        batch.groups, batch.scored = night.groups, torch.from_numpy(stages[epochs] != UNSCORED)
        return batch


def _batch(x: Tensor, labels: Tensor, places: Indices, nights: Indices, facts: NightFacts) -> Batch:
    return Batch(
        x=x,
        labels=labels,
        epoch=torch.from_numpy(places),
        night=torch.from_numpy(nights),
        subject=torch.from_numpy(facts.subject[nights]),
        cohort=torch.from_numpy(facts.cohort[nights]),
        covariates={name: torch.from_numpy(own[nights]) for name, own in facts.covariates.items()},
    )
