"""The dataset: all stored epochs of some nights under one index, read a batch at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset

from hypnotorch.data.store import StoredNight
from hypnotorch.io.recordings.recording import Signal

Indices = NDArray[np.int64]

PADDING = -1  # an index that reads as zeros
_NOISE = 0.01
_AUGMENT_PROBABILITY = 0.1
_STRETCH_FRACTIONS = (0.001, 0.33)


class Request(NamedTuple):
    """A batch as a sampler describes it."""

    epochs: Indices  # (batch, length)
    labels: Indices
    seed: int = 0  # for channel picks and augmentation, so that workers need no state


class Windows(Dataset[tuple[Tensor, Tensor]]):
    """`groups` are the sets of channels of which each sample gets one at random."""

    def __init__(
        self,
        nights: Sequence[StoredNight],
        groups: Sequence[Sequence[int]] | None = None,
        augment: bool = False,
    ) -> None:
        self.nights, self.augment = list(nights), augment
        whole = [list(range(nights[0].shape[1]))]
        self.groups = None if groups in (None, whole) else np.array(groups)
        self.bounds = np.cumsum([0, *map(len, nights)])

    def __getitem__(self, request: Request) -> tuple[Tensor, Tensor]:
        x = self.read(request.epochs.ravel())
        x = x.reshape(*request.epochs.shape, *x.shape[1:])
        if self.groups is not None or self.augment:
            rng = np.random.default_rng(request.seed)
            if self.groups is not None:
                picks = rng.choice(self.groups, len(x))
                x = np.stack([sample[:, pick] for sample, pick in zip(x, picks, strict=True)])
            for sample in x if self.augment else ():
                augment(sample, rng)
        return torch.from_numpy(x), torch.from_numpy(request.labels)

    def read(self, epochs: Indices) -> Signal:
        result = np.empty((len(epochs), *self.nights[0].shape[1:]), "<f4")
        result[epochs == PADDING] = 0
        owners = np.searchsorted(self.bounds, epochs, side="right") - 1
        for owner in np.unique(owners[owners >= 0]).tolist():
            night, rows = self.nights[owner], np.flatnonzero(owners == owner)
            with night.open() as file:
                for row, epoch in zip(
                    rows.tolist(), (epochs[rows] - self.bounds[owner]).tolist(), strict=True
                ):
                    night.read_into(file, epoch, result[row])
        return result


def augment(sequence: Signal, rng: Generator) -> None:
    """U-Sleep's two augmentations, in place on (epochs, channels, samples)."""
    n_epochs, n_chans, n_times = sequence.shape
    if rng.random() < _AUGMENT_PROBABILITY:
        total = n_epochs * n_times
        length = max(int(total * np.exp(rng.uniform(*np.log(_STRETCH_FRACTIONS)))), 1)
        epochs, samples = np.divmod(rng.integers(total - length + 1) + np.arange(length), n_times)
        sequence[epochs, :, samples] = rng.normal(0, _NOISE, (length, n_chans))
    # Blanking the only channel would leave nothing to learn from.
    if n_chans > 1 and rng.random() < _AUGMENT_PROBABILITY:
        sequence[:, rng.integers(n_chans)] = rng.normal(0, _NOISE, (n_epochs, n_times))
