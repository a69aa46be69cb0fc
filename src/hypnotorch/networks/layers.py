"""Small layers that several networks use."""

from collections.abc import Callable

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


def output_length(length: int, kernel: int, stride: int = 1, padding: int = 0) -> int:
    """Return the length after a convolution or pool, or 0 if the kernel does not fit."""
    return max((length + 2 * padding - kernel) // stride + 1, 0) if length > 0 else 0
