"""SleePyCo (Lee et al. 2024)."""

from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import override

from hypnotorch.networks.interfaces import ReadsPast
from hypnotorch.networks.layers import BatchNorm, is_traced, sinusoids
from hypnotorch.networks.network import Dimensions, InferenceWindows, Network

_CONVOLUTIONS = (2, 2, 3, 3, 3)  # in each block
_POOL = 5
_LEVELS = 3
_WINDOWS_AT_ONCE = 4


class Block(nn.Module):
    """Convolutions with a squeeze-and-excitation gate before the last activation."""

    def __init__(self, n_in: int, n_out: int, count: int, pools: bool) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for size in (n_in, *[n_out] * (count - 1)):
            layers += [nn.Conv1d(size, n_out, 3, padding=1), BatchNorm(n_out), nn.PReLU()]
        self.layers, self.activation, self.pools = nn.Sequential(*layers[:-1]), layers[-1], pools
        squeezed = max(n_out // 16, 1)
        self.gate = nn.Sequential(
            nn.Linear(n_out, squeezed), nn.ReLU(), nn.Linear(squeezed, n_out), nn.Sigmoid()
        )

    @override
    def forward(self, x: Tensor) -> Tensor:
        if self.pools:
            lacking = -x.shape[2] % _POOL
            x = functional.max_pool1d(
                functional.pad(x, (lacking // 2, lacking - lacking // 2)), _POOL
            )
        x = self.layers(x)
        return self.activation(x * self.gate(x.mean(2))[..., None])


class SleePyCo(ReadsPast, Network):
    """A feature pyramid over an epoch and those before it, read by one transformer at each scale.

    Args:
        filters: The width of each of the five blocks.
        past: Epochs before the one that is staged. The first one stands in for any that lack.
    """

    model_name = "sleepyco"

    def __init__(
        self,
        *,
        filters: Sequence[int] = (64, 128, 192, 256, 256),
        width: int = 128,
        n_layers: int = 6,
        n_heads: int = 8,
        past: int = 9,
        **dimensions: Unpack[Dimensions],
    ) -> None:
        super().__init__(**dimensions)
        self._require(len(filters) == 5 and min(filters) > 0, "filters must be five widths")
        self._require_positive(width=width, n_layers=n_layers, n_heads=n_heads)
        self._require(width % (2 * n_heads) == 0, f"{n_heads} heads do not divide {width} evenly")
        self._require(past >= 0, f"past is {past}, but must be 0 or more")
        self._arguments["filters"] = list(filters)
        sizes = zip((self.n_chans, *filters), filters, _CONVOLUTIONS, strict=False)
        self.blocks = nn.ModuleList(Block(*own, pools=i > 0) for i, own in enumerate(sizes))
        self.pyramid = nn.ModuleList(nn.Linear(size, width) for size in filters[-_LEVELS:])
        self.entry = nn.Sequential(nn.Linear(width, width), nn.PReLU())
        self.transformer = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(width, n_heads, width, 0, batch_first=True)
                for _ in range(n_layers)
            )
        )
        self.projection, self.attention = nn.Linear(width, width), nn.Linear(width, 1, bias=False)
        self.n_embedding, self.n_features = filters[-1], width
        self.head = self._new_head()
        self.past, self.context_epochs = past, past + 1
        self.inference_windows = InferenceWindows(epochs=256, overlap=past, batch=1)

    @override
    def encode(self, x: Tensor) -> Tensor:
        return self._scales(x)[-1].mean(2)

    @override
    def forward_last(self, x: Tensor) -> Tensor:
        # `forward` reads the levels' sum, so each level has a share of the classifier's bias.
        levels = self._levels(x)
        return self.head(levels) - self.head(torch.zeros_like(levels)) * (1 - 1 / _LEVELS)

    @override
    def encoder_parameters(self) -> list[nn.Parameter]:
        return list(self.blocks.parameters())

    def _scales(self, x: Tensor) -> list[Tensor]:
        outputs = [x]
        for block in self.blocks:
            outputs = [*outputs[1 - _LEVELS :], block(outputs[-1])]
        return outputs

    def _levels(self, x: Tensor) -> Tensor:
        """`(batch, epochs, channels, samples)` gives the last epoch's `(batch, levels, width)`."""
        pooled, scales = [], self._scales(x.transpose(1, 2).flatten(2))
        for level, (scale, narrow) in enumerate(zip(scales, self.pyramid, strict=True)):
            hop = _POOL**level  # Every level's positions are on the finest one's grid.
            places = torch.arange(scale.shape[2], device=x.device) * hop + hop // 2
            steps = self.entry(narrow(scale.mT))
            steps = self.transformer(steps + sinusoids(places, self.n_features).to(steps.dtype))
            steps = self.projection(steps).tanh()
            pooled.append((self.attention(steps).softmax(1) * steps).sum(1))
        return torch.stack(pooled, dim=1)

    def _features(self, x: Tensor) -> Tensor:
        ends = torch.arange(x.shape[1], device=x.device)[:, None]
        places = (ends + torch.arange(-self.past, 1, device=x.device)).clamp(min=0)
        windows = x[:, places].flatten(0, 1)
        parts = [windows] if self.training or is_traced() else windows.split(_WINDOWS_AT_ONCE)
        return torch.cat([self._levels(part).sum(1) for part in parts]).unflatten(0, x.shape[:2])
