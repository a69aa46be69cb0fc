"""SeqSleepNet (Phan et al. 2019)."""

from typing import Unpack

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.networks.layers import Attention
from hypnotorch.networks.network import Dimensions, InferenceWindows, Network
from hypnotorch.networks.spectrogram import ReadsSpectrograms

_CELLS = {"gru": nn.GRU, "lstm": nn.LSTM}


class SeqSleepNet(ReadsSpectrograms, Network):
    """A learnt filterbank, a recurrent layer over an epoch's frames, and another over epochs.

    Args:
        cell: "gru", as in the paper, or "lstm".
        sequence_length: Epochs that are read at a time when a night is scored.
        step: Epochs from the start of one such sequence to the next.
    """

    model_name = "seqsleepnet"
    triangles: Tensor

    def __init__(
        self,
        *,
        n_filters: int = 32,
        hidden_size: int = 64,
        attention_size: int = 64,
        cell: str = "gru",
        dropout: float = 0.25,
        sequence_length: int = 20,
        step: int = 1,
        **dimensions: Unpack[Dimensions],
    ) -> None:
        super().__init__(**dimensions)
        self._require_positive(
            n_filters=n_filters,
            hidden_size=hidden_size,
            attention_size=attention_size,
            sequence_length=sequence_length,
            step=step,
        )
        self._require(cell in _CELLS, f"cell is '{cell}', but must be gru or lstm")
        self._set_up_spectrogram(self.n_chans, self.sfreq, self.n_times, first_bin=0)
        # Each triangle rises from its lower neighbour's peak, and falls to its upper one's.
        places = torch.linspace(0, n_filters + 1, self.n_bins)[:, None]
        triangles = (1 - (places - torch.arange(1, n_filters + 1)).abs()).clamp(min=0)
        self.register_buffer("triangles", triangles, persistent=False)
        self.filterbank = nn.Parameter(torch.randn(self.n_chans, self.n_bins, n_filters))

        width, both_ways = 2 * hidden_size, {"batch_first": True, "bidirectional": True}
        self.dropout = nn.Dropout(dropout)
        self.frames = _CELLS[cell](self.n_chans * n_filters, hidden_size, **both_ways)
        self.pool = Attention(width, attention_size)
        self.epochs = _CELLS[cell](width, hidden_size, **both_ways)
        self.n_embedding = self.n_features = width
        self.head = self._new_head()
        self.context_epochs = sequence_length
        self.inference_windows = InferenceWindows(
            sequence_length, step=min(step, sequence_length), embedding_window=1, adds_logs=True
        )

    @override
    def encode(self, x: Tensor) -> Tensor:
        spectra = self.standardised(x).unflatten(2, (self.n_chans, self.n_bins))
        bands = torch.einsum("btcf,cfm->btcm", spectra, self.filterbank.sigmoid() * self.triangles)
        return self.pool(self._recur(self.frames, bands.flatten(2)))

    @override
    def classify(self, embeddings: Tensor) -> Tensor:
        return self.head(self._recur(self.epochs, embeddings))

    @override
    def encoder_parameters(self) -> list[nn.Parameter]:
        return [self.filterbank, *self.frames.parameters(), *self.pool.parameters()]

    @override
    def first_convolutions(self) -> list[nn.Parameter]:
        return [p for p in self.parameters() if p is not self.filterbank]  # as its L2 term has it

    def _features(self, x: Tensor) -> Tensor:
        return self._recur(self.epochs, self.embed(x))

    def _recur(self, layer: nn.Module, x: Tensor) -> Tensor:
        return self.dropout(layer(self.dropout(x))[0])
