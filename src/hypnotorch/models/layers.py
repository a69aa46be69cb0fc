"""Small layers that several networks use."""

from collections.abc import Callable

from torch import Tensor, nn
from torch.nn import functional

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
    if name not in ACTIVATIONS:
        raise HypnotorchError(
            f"There is no activation '{name}'. Choose from {listing(ACTIVATIONS)}."
        )
    return ACTIVATIONS[name]()


class BatchNorm(nn.BatchNorm1d):
    """Falls back on its running statistics for a batch of one value, which has no variance."""

    def forward(self, x: Tensor) -> Tensor:
        if self.training and x.numel() == x.shape[1]:
            return functional.batch_norm(
                x, self.running_mean, self.running_var, self.weight, self.bias, eps=self.eps
            )
        return super().forward(x)


class SameConv(nn.Conv1d):
    """A convolution that keeps the length. An even kernel gets its extra zero on the right."""

    def __init__(self, n_in: int, n_out: int, kernel: int, *, bias: bool = True) -> None:
        super().__init__(n_in, n_out, kernel, padding=kernel // 2, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        y = super().forward(x)
        return y if self.kernel_size[0] % 2 else y[..., 1:]


def output_length(length: int, kernel: int, stride: int = 1, padding: int = 0) -> int:
    """Return the length after a convolution or pool, or 0 if the kernel does not fit."""
    return max((length + 2 * padding - kernel) // stride + 1, 0) if length > 0 else 0
