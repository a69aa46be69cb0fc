"""TinySleepNet (Supratak and Guo 2020)."""

import sys
from typing import Unpack

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.networks.interfaces import (
    CarriesState,
)
from hypnotorch.networks.layers import BatchNorm, TimeConv
from hypnotorch.networks.network import Dimensions, InferenceWindows, Network
from hypnotorch.networks.peephole import PeepholeDirection


class TinySleepNet(CarriesState, Network):
    """A small CNN reads each epoch, and a one-way LSTM with peepholes runs through the night.

    Args:
        sequence_length: Epochs in a training sequence. A night is scored as one sequence.
    """

    model_name = "tinysleepnet"
    inference_windows = InferenceWindows(epochs=sys.maxsize, embedding_window=1)

    def __init__(
        self,
        *,
        n_filters: int = 128,
        lstm_size: int = 128,
        dropout: float = 0.5,
        sequence_length: int = 20,
        **dimensions: Unpack[Dimensions],
    ) -> None:
        super().__init__(**dimensions)
        self._require_positive(
            n_filters=n_filters, lstm_size=lstm_size, sequence_length=sequence_length
        )
        kernel, stride = max(int(self.sfreq / 2), 1), max(int(self.sfreq / 16), 1)
        first_pad, length = _pad_as_same(self.n_times, kernel, stride)
        # Zeros can pad a max-pool, since it follows a ReLU.
        second_pad, length = _pad_as_same(length, 8, 8)
        third_pad, length = _pad_as_same(length, 4, 4)
        self.cnn = nn.Sequential(
            first_pad,
            _block(TimeConv(self.n_chans, n_filters, kernel, stride, padding=0, bias=False)),
            second_pad,
            nn.MaxPool2d((1, 8)),
            nn.Dropout(dropout),
            *(_block(TimeConv(n_filters, n_filters, 8, bias=False)) for _ in range(3)),
            third_pad,
            nn.MaxPool2d((1, 4)),
            nn.Flatten(),
        )
        self.n_embedding, self.n_features = n_filters * length, lstm_size
        self.lstm = PeepholeDirection(self.n_embedding, lstm_size)
        with torch.no_grad():  # As in TensorFlow, the forget gate starts open.
            self.lstm.input.bias[lstm_size : 2 * lstm_size] += 1
        self.dropout = nn.Dropout(dropout)
        self.head = self._new_head()
        self.context_epochs = sequence_length
        self.n_state = 2 * lstm_size

    @override
    def encode(self, x: Tensor) -> Tensor:
        return self.cnn(x[:, :, None])

    @override
    def classify(self, embeddings: Tensor) -> Tensor:
        return self.head(self.lstm(embeddings))

    @override
    def forward_from(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        outputs, state = self.lstm.run(self.dropout(self.embed(x)), state)
        return self.head(self.dropout(outputs)), state

    @override
    def first_convolutions(self) -> list[nn.Parameter]:
        return [layer.weight for layer in self.cnn.modules() if isinstance(layer, TimeConv)]  # type: ignore[misc]

    @override
    def encoder_parameters(self) -> list[nn.Parameter]:
        return list(self.cnn.parameters())

    def _features(self, x: Tensor) -> Tensor:
        return self.dropout(self.lstm(self.dropout(self.embed(x))))


def _block(conv: TimeConv) -> nn.Sequential:
    return nn.Sequential(conv, BatchNorm(conv.out_channels), nn.ReLU(inplace=True))


def _pad_as_same(length: int, kernel: int, stride: int) -> tuple[nn.Module, int]:
    """Return TensorFlow's SAME padding, and the length after the layer that it precedes."""
    after = -(-length // stride)
    total = max((after - 1) * stride + kernel - length, 0)
    return nn.ZeroPad2d((total // 2, total - total // 2, 0, 0)), after
