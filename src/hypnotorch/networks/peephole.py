"""A bidirectional LSTM whose gates also see the cell state (Gers and Schmidhuber 2000)."""

import torch
from torch import Tensor, nn
from typing_extensions import override


class PeepholeDirection(nn.Module):
    """One layer in one direction. Gates are in PyTorch's order: input, forget, cell, output."""

    def __init__(self, n_in: int, size: int) -> None:
        super().__init__()
        self.input = nn.Linear(n_in, 4 * size)
        self.recurrent = nn.Linear(size, 4 * size, bias=False)
        self.peepholes = nn.Parameter(torch.empty(3, size))  # input, forget, output
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -(size**-0.5), size**-0.5)

    @override
    def forward(self, x: Tensor) -> Tensor:
        return self.run(x, x.new_zeros(x.shape[0], 2 * self.recurrent.in_features))[0]

    def run(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the outputs and the last state. A state is the output and the cell, joined."""
        hidden, cell = state.chunk(2, dim=1)
        outputs = []
        for driven in self.input(x).unbind(1):
            admit, keep, candidate, emit = (driven + self.recurrent(hidden)).chunk(4, dim=1)
            admit = torch.sigmoid(admit + self.peepholes[0] * cell)
            keep = torch.sigmoid(keep + self.peepholes[1] * cell)
            cell = keep * cell + admit * torch.tanh(candidate)
            hidden = torch.sigmoid(emit + self.peepholes[2] * cell) * torch.tanh(cell)
            outputs.append(hidden)
        return torch.stack(outputs, dim=1), torch.cat([hidden, cell], dim=1)


class PeepholeLSTM(nn.Module):
    """Called like a batch-first, bidirectional `nn.LSTM`, but returns no final state."""

    def __init__(self, n_in: int, size: int, n_layers: int, dropout: float) -> None:
        super().__init__()
        inputs = [n_in] + [2 * size] * (n_layers - 1)
        self.onward = nn.ModuleList(PeepholeDirection(n, size) for n in inputs)
        self.backward = nn.ModuleList(PeepholeDirection(n, size) for n in inputs)
        self.dropout = nn.Dropout(dropout)

    @override
    def forward(self, x: Tensor) -> tuple[Tensor, None]:
        for depth, (onward, backward) in enumerate(zip(self.onward, self.backward, strict=True)):
            x = self.dropout(x) if depth else x
            x = torch.cat([onward(x), backward(x.flip(1)).flip(1)], dim=2)
        return x, None
