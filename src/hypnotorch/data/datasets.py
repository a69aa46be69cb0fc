"""The datasets: batches of epochs from any nights under one index, and whole nights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from hypnotorch.data.augmentations import Augmentation
from hypnotorch.data.nights import PreparedNight
from hypnotorch.data.samplers import PADDING, BatchIndices, Indices
from hypnotorch.data.store import FileHandleCache, StoredNight
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.io.recordings.recording import Signal

Groups = Sequence[Sequence[int]]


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


class NightBatch(NamedTuple):
    """A whole night as one batch."""

    x: Tensor  # (epochs, channels, samples)
    labels: Tensor  # (epochs,), -1 where unscored
    groups: Groups


class NightDataset(Dataset[NightBatch]):
    """Whole nights by their number. None gives an empty one."""

    def __init__(self, nights: Sequence[PreparedNight]) -> None:
        self.nights = nights

    def __len__(self) -> int:
        return len(self.nights)

    def __getitem__(self, index: int | None) -> NightBatch:
        if index is None:
            return NightBatch(torch.empty(0, 0, 0), torch.empty(0, dtype=torch.long), [])
        night = self.nights[index]
        labels = torch.from_numpy(night.stages).long()
        return NightBatch(torch.from_numpy(night.windows[:]), labels, night.groups)
