"""Small layers that several networks use."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import override

from hypnotorch.errors import HypnotorchError, listing

ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "relu": nn.ReLU,
    "leaky_relu": nn.LeakyReLU,
    "elu": nn.ELU,
    "selu": nn.SELU,
    "gelu": nn.GELU,
    "silu": nn.SiLU,
    "tanh": nn.Tanh,
    "identity": nn.Identity,
}


def make_activation(name: str) -> nn.Module:
    """Return the activation layer of this name."""
    if name not in ACTIVATIONS:
        raise HypnotorchError(
            f"There is no activation '{name}'. Choose from {listing(ACTIVATIONS)}."
        )
    return ACTIVATIONS[name]()


class BatchNorm(nn.BatchNorm1d):
    """A batch norm for any number of dimensions, which also takes a batch of one value."""

    def _check_input_dim(self, x: Tensor) -> None:
        pass

    @override
    def forward(self, x: Tensor) -> Tensor:
        if self.training and x.numel() == x.shape[1]:
            return functional.batch_norm(
                x, self.running_mean, self.running_var, self.weight, self.bias, eps=self.eps
            )
        return super().forward(x)


class TimeConv(nn.Conv2d):
    """A convolution along time on `(batch, channels, 1, samples)`.

    The height of 1 is there because only 2-D layers can keep channels last in memory.
    Without `padding` it keeps the length, and an even kernel gets its extra zero on the right.
    """

    def __init__(
        self,
        n_in: int,
        n_out: int,
        kernel: int,
        stride: int = 1,
        padding: int | None = None,
        *,
        bias: bool = True,
    ) -> None:
        super().__init__(
            n_in,
            n_out,
            (1, kernel),
            (1, stride),
            (0, kernel // 2 if padding is None else padding),
            bias=bias,
        )
        self.surplus = padding is None and kernel % 2 == 0

    @override
    def forward(self, x: Tensor) -> Tensor:
        y = super().forward(x)
        return y[..., 1:] if self.surplus else y


class Attention(nn.Module):
    """The weighted mean of `(..., items, size)` over the items."""

    def __init__(self, size: int, hidden: int) -> None:
        super().__init__()
        self.context_matrix = nn.Linear(size, hidden)
        self.context_vector = nn.Linear(hidden, 1, bias=False)

    @override
    def forward(self, x: Tensor, live: Tensor | None = None) -> Tensor:
        scores = self.context_vector(self.context_matrix(x).tanh_())
        if live is not None:
            scores = scores.masked_fill(~live[..., None], -1e4)
        return (scores.softmax(-2) * x).sum(-2)


def sinusoids(places: Tensor, width: int) -> Tensor:
    """Return a transformer's encoding of these positions, as `(places, width)`."""
    rates = 10_000 ** (-torch.arange(0, width, 2, device=places.device) / width)
    angles = places[:, None] * rates
    return torch.stack([angles.sin(), angles.cos()], dim=2).flatten(1)


def is_traced() -> bool:
    """Whether a graph is being recorded, so that no branch may depend on the values."""
    return torch.jit.is_tracing() or torch.compiler.is_compiling()


def make_window(name: str, size: int, like: Tensor) -> Tensor:
    """Return a symmetric "hann" or "hamming" window, with the type and device of `like`."""
    if is_traced():  # ONNX cannot translate torch's own.
        level = {"hann": 0.5, "hamming": 0.54}[name]
        angles = torch.arange(size, device=like.device) * (2 * torch.pi / (size - 1))
        return (level - (1 - level) * angles.cos()).to(like.dtype)
    make = {"hann": torch.hann_window, "hamming": torch.hamming_window}[name]
    return make(size, periodic=False, dtype=like.dtype, device=like.device)


def power_spectrum(frames: Tensor, n_fft: int, bins: range) -> Tensor:
    """Return the power of `(..., samples)` in some bins of an FFT of `n_fft`."""
    if not is_traced():
        transform = torch.fft.rfft(frames, n_fft)[..., bins.start : bins.stop]
        return transform.real.square() + transform.imag.square()
    # ONNX Runtime's own transform is inexact for sizes that are no power of two.
    samples = torch.arange(frames.shape[-1], device=frames.device)[:, None]
    turns = samples * torch.arange(bins.start, bins.stop, device=frames.device) % n_fft
    angles = turns.to(frames.dtype) * (2 * torch.pi / n_fft)
    return (frames @ angles.cos()).square() + (frames @ angles.sin()).square()


def output_length(length: int, kernel: int, stride: int = 1, padding: int = 0) -> int:
    """Return the length after a convolution or pool, or 0 if the kernel does not fit."""
    return max((length + 2 * padding - kernel) // stride + 1, 0) if length > 0 else 0
