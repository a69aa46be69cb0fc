"""U-Sleep (Perslev et al. 2021)."""

import math
from typing import Unpack

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import override

from hypnotorch.networks import fast, usleep_fast
from hypnotorch.networks.interfaces import (
    Segments,
)
from hypnotorch.networks.layers import BatchNorm, TimeConv, make_activation
from hypnotorch.networks.network import Dimensions, InferenceWindows, Limits, Network


class Block(nn.Sequential):
    """A convolution, an activation and a batch norm."""

    def __init__(self, n_in: int, n_out: int, kernel: int, activation: str) -> None:
        super().__init__(
            TimeConv(n_in, n_out, kernel), make_activation(activation), BatchNorm(n_out)
        )

    @override
    def forward(self, x: Tensor) -> Tensor:
        conv, activation, norm = self
        if fast.applies(x) and not (torch.is_grad_enabled() or norm.training):
            assert isinstance(conv, TimeConv)
            return usleep_fast.block(x, conv, activation, norm)
        return super().forward(x)


class USleep(Segments, Network):
    """A U-Net over the whole sequence, which gives features for every sample.

    Args:
        n_filters: Grows by √2 at each level, which has `n_filters * √complexity` filters.
        odd_kernel: Lengthen an even kernel by one sample, so that it stays centred.
    """

    model_name = "usleep"
    context_epochs = 35
    limits = Limits(long_convolutions=True, fixed_length_in_onnx=True)  # Padding follows length.

    def __init__(
        self,
        *,
        depth: int = 12,
        n_filters: int = 5,
        complexity: float = 1.67,
        skip_connections: bool = True,
        kernel_seconds: float = 9 / 128,
        odd_kernel: bool = True,
        activation: str = "elu",
        **dimensions: Unpack[Dimensions],
    ) -> None:
        super().__init__(**dimensions)
        self._require_positive(depth=depth, n_filters=n_filters, complexity=complexity)
        kernel = round(kernel_seconds * self.sfreq)
        self._require(kernel > 0, f"a kernel of {kernel_seconds:g} s is {kernel} samples")
        if odd_kernel and kernel % 2 == 0:
            kernel += 1
        widths = []
        for _ in range(depth + 1):
            widths.append(int(n_filters * math.sqrt(complexity)))
            n_filters = int(n_filters * math.sqrt(2))
        self._require(
            0 < widths[0] <= widths[-1] <= 8192, f"its levels would have {widths} filters"
        )

        inputs = [self.n_chans, *widths]
        self.encoder = nn.ModuleList(
            Block(inputs[level], widths[level], kernel, activation) for level in range(depth)
        )
        self.bottom = Block(widths[-2], widths[-1], kernel, activation)
        upward = range(depth - 1, -1, -1)
        self.upsamplers = nn.ModuleList(
            Block(widths[level + 1], widths[level], 2, activation) for level in upward
        )
        self.decoder = nn.ModuleList(
            Block(widths[level] * (1 + skip_connections), widths[level], kernel, activation)
            for level in upward
        )
        self.skip_connections, self.activation = skip_connections, activation
        self.dense = TimeConv(widths[0], widths[0], 1)
        self.n_features = widths[0]
        self.head = self._new_head()
        # A night is one pass. Only what is longer than 12 hours is cut, to bound the memory.
        per_minute = 60 / self.input_window_seconds
        self.inference_windows = InferenceWindows(
            epochs=math.ceil(720 * per_minute), overlap=math.ceil(24 * per_minute), batch=1
        )

    def segment(self, x: Tensor, per_epoch: int) -> Tensor:
        """Stage each epoch of a sequence `per_epoch` times: `(batch, segments, n_outputs)`."""
        self._require(
            per_epoch > 0 and self.n_times % per_epoch == 0,
            f"an epoch of {self.n_times} samples does not divide into {per_epoch} segments",
        )
        return self.head(self._features(x, per_epoch))

    def _features(self, x: Tensor, per_epoch: int = 1) -> Tensor:
        x = x.transpose(1, 2).flatten(2)[:, :, None]
        skips = []
        for block in self.encoder:
            x = block(x)
            skips.append(x)
            odd = x.shape[-1] % 2
            if torch.jit.is_tracing() or odd:  # A trace must hold the padding for any length.
                x = functional.pad(x, (odd, odd))
            x = functional.max_pool2d(x, (1, 2))
        x = self.bottom(x)
        for upsample, block in zip(self.upsamplers, self.decoder, strict=True):
            x = upsample(functional.interpolate(x, scale_factor=(1.0, 2.0)))
            length = skips[-1].shape[-1]
            x = torch.cat([x[..., :length], skips.pop()], dim=1) if self.skip_connections else x
            x = block(x)
            if not self.skip_connections:
                x = x[..., : skips.pop().shape[-1]]
        x = torch.tanh(self.dense(x)[:, :, 0].transpose(1, 2))
        return x.unflatten(1, (-1, self.n_times // per_epoch)).mean(dim=2)

    def _new_head(self) -> nn.Module:
        return nn.Sequential(
            nn.Linear(self.n_features, self.n_outputs),
            make_activation(self.activation),
            nn.Linear(self.n_outputs, self.n_outputs),
        )
