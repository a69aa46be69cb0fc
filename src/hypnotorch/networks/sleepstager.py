"""SleepStager, after Chambon et al. (2018)."""

import math
from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.networks import fast, sleepstager_fast
from hypnotorch.networks.interfaces import (
    ReadsNeighbours,
)
from hypnotorch.networks.layers import BatchNorm, make_activation, output_length
from hypnotorch.networks.network import Dimensions, InferenceWindows, Network


class SpatialFilter(nn.Conv1d):
    """A pointwise convolution that mixes the channels into virtual ones."""

    @override
    def forward(self, x: Tensor) -> Tensor:
        return sleepstager_fast.mix_channels(x, self) if fast.applies(x) else super().forward(x)


class TemporalBlock(nn.Module):
    """A convolution, an optional batch norm, an activation and a max-pool."""

    def __init__(self, conv: nn.Conv1d, batch_norm: bool, activation: str, pool: int) -> None:
        super().__init__()
        self.conv = conv
        self.norm = BatchNorm(conv.out_channels) if batch_norm else None
        self.activation = make_activation(activation)
        self.pool = pool

    @override
    def forward(self, x: Tensor) -> Tensor:
        if fast.applies(x, self.norm) and sleepstager_fast.is_increasing(self.activation):
            pooled = sleepstager_fast.conv_norm_pool(x, self.conv, self.norm, self.pool)
            return self.activation(pooled)
        x = self.conv(x)
        if self.norm is not None:
            x = self.norm(x)
        return nn.functional.max_pool1d(self.activation(x), self.pool)


class SleepStager(ReadsNeighbours, Network):
    """A spatial filter, then temporal blocks that run along each virtual channel alike.

    The defaults are Chambon's.

    Args:
        n_spatial_filters: None gives one for each channel, and none for a single channel.
        embedding_size: Adds a linear layer of this size, as in Banville et al. (2020).
        context: Epochs on each side whose features the classifier reads too.
    """

    def __init__(
        self,
        *,
        n_spatial_filters: int | None = None,
        spatial_batch_norm: bool = False,
        n_filters: Sequence[int] = (8, 8),
        kernel_seconds: float = 0.5,
        padding_seconds: float = 0.25,
        pool_seconds: float = 0.125,
        batch_norm: bool = False,
        activation: str = "relu",
        dropout: float = 0.25,
        embedding_size: int | None = None,
        context: int = 0,
        **dimensions: Unpack[Dimensions],
    ) -> None:
        super().__init__(**dimensions)
        n_filters = list(n_filters)
        kernel, padding, pool = (
            math.ceil(round(seconds * self.sfreq, 6))
            for seconds in (kernel_seconds, padding_seconds, pool_seconds)
        )
        n_virtual = self.n_chans if n_spatial_filters is None else n_spatial_filters
        self._require_positive(
            kernel_seconds=kernel_seconds,
            pool_seconds=pool_seconds,
            n_filters=min(n_filters, default=0),
            n_spatial_filters=n_virtual,
            embedding_size=1 if embedding_size is None else embedding_size,
        )
        self._require(min(context, padding) >= 0, "context and padding cannot be negative")

        self.spatial = nn.Sequential()
        if n_spatial_filters or self.n_chans > 1:
            self.spatial.append(SpatialFilter(self.n_chans, n_virtual, 1))
            if spatial_batch_norm:
                self.spatial.append(BatchNorm(n_virtual))
        self.temporal = nn.Sequential()
        length = self.n_times
        for n_in, n_out in zip([1, *n_filters], n_filters, strict=False):
            conv = nn.Conv1d(n_in, n_out, kernel, padding=padding)
            self.temporal.append(TemporalBlock(conv, batch_norm, activation, pool))
            length = output_length(length, kernel, padding=padding) // pool
        self._require(
            length,
            f"{self.n_times} samples leave nothing after {len(n_filters)} blocks with a kernel of "
            f"{kernel} and a pool of {pool} samples. Shorten kernel_seconds or pool_seconds",
        )
        size = n_virtual * n_filters[-1] * length
        self.embedding = nn.Linear(size, embedding_size) if embedding_size else nn.Identity()
        self.n_embedding = embedding_size or size

        self.context = context
        self.context_epochs = 2 * context + 1
        if context:
            self.inference_windows = InferenceWindows(epochs=256, overlap=context, batch=1)
        self.dropout = nn.Dropout(dropout)
        self.n_features = self.n_embedding * self.context_epochs
        self.head = self._new_head()

    @override
    def encode(self, x: Tensor) -> Tensor:
        virtual = self.spatial(x)
        maps = self.temporal(virtual.reshape(-1, 1, virtual.shape[-1]))
        return self.embedding(maps.unflatten(0, virtual.shape[:2]).flatten(1))

    def _features(self, x: Tensor) -> Tensor:
        features = super()._features(x)
        if self.context:  # At the ends of a sequence, its first and last epochs are repeated.
            centres = torch.arange(x.shape[1], device=x.device)[:, None]
            shifts = torch.arange(-self.context, self.context + 1, device=x.device)
            features = features[:, (centres + shifts).clamp(0, x.shape[1] - 1)].flatten(2)
        return self.dropout(features)
