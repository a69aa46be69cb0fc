"""Stand-ins that export our recurrent layers as ONNX's own operators.

torch's exporter unrolls these layers, or fixes their output's shape, so that the file would take
one number of epochs only.
"""

from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.networks import CustomNetwork
from hypnotorch.networks.peephole import PeepholeDirection

_GATES = {"GRU": (1, 0, 2), "LSTM": (0, 3, 1, 2)}  # torch's gates, in the order of ONNX


def replace_recurrent_layers(module: nn.Module) -> None:
    """Put stand-ins in place of the recurrent layers of hypnotorch's own modules."""
    if isinstance(module, CustomNetwork):
        return
    for name, child in module.named_children():
        if isinstance(child, PeepholeDirection):
            setattr(module, name, _Peepholes(child))
        elif isinstance(child, nn.RNNBase) and type(module).__module__.startswith("hypnotorch."):
            setattr(module, name, _Bidirectional(child))
        else:
            replace_recurrent_layers(child)


class _Bidirectional(nn.Module):
    """A batch-first, bidirectional GRU or LSTM that starts from zeros."""

    def __init__(self, layer: nn.RNNBase) -> None:
        super().__init__()
        self.layer, self.hidden_size = layer, layer.hidden_size

    @override
    def forward(self, x: Tensor) -> tuple[Tensor, None]:
        every: Any = self.layer.all_weights
        for depth in range(self.layer.num_layers):
            x = _operator(self.layer.mode, x, every[2 * depth : 2 * depth + 2])
        return x, None


class _Peepholes(nn.Module):
    def __init__(self, layer: PeepholeDirection) -> None:
        super().__init__()
        self.layer = layer

    @override
    def forward(self, x: Tensor) -> Tensor:
        layer, bias = self.layer, self.layer.input.bias
        weights = [layer.input.weight, layer.recurrent.weight, bias, torch.zeros_like(bias)]
        admit, keep, emit = layer.peepholes
        return _operator("LSTM", x, [weights], torch.cat([admit, emit, keep])[None])


def _operator(
    mode: str, x: Tensor, directions: list[list[Tensor]], peepholes: Tensor | None = None
) -> Tensor:
    """Each direction has the weights of the input and the state, and then their biases."""

    def reordered(tensor: Tensor) -> Tensor:
        gates = tensor.chunk(len(_GATES[mode]))
        return torch.cat([gates[place] for place in _GATES[mode]])

    of_input, of_state, *biases = (
        torch.stack([reordered(tensor) for tensor in kind])
        for kind in zip(*directions, strict=True)
    )
    size = of_state.shape[2]
    inputs: list[Tensor | None] = [x.transpose(0, 1), of_input, of_state, torch.cat(biases, dim=1)]
    if peepholes is not None:
        inputs += [None, None, None, peepholes]
    attributes: dict[str, Any] = {"hidden_size": size}
    if len(directions) == 2:
        attributes["direction"] = "bidirectional"
    if mode == "GRU":
        attributes["linear_before_reset"] = 1
    shape = (x.shape[1], len(directions), x.shape[0], size)
    outputs = torch.onnx.ops.symbolic(mode, inputs, attributes, dtype=x.dtype, shape=shape)
    return outputs.permute(2, 0, 1, 3).flatten(2)
