"""SleepTransformer (Phan et al. 2022)."""

from typing import Unpack

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.networks import fast, sleeptransformer_fast
from hypnotorch.networks.layers import Attention, sinusoids
from hypnotorch.networks.network import Dimensions, InferenceWindows, Network
from hypnotorch.networks.spectrogram import ReadsSpectrograms


class Transformer(nn.Module):
    """Sinusoidal positions and blocks of self-attention, on `(batch, items, width)`."""

    def __init__(self, width: int, depth: int, heads: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.dropout = nn.Dropout(dropout)
        self.blocks = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(width, heads, hidden, dropout, batch_first=True)
                for _ in range(depth)
            )
        )

    @override
    def forward(self, x: Tensor) -> Tensor:
        positions = sinusoids(torch.arange(x.shape[1], device=x.device), x.shape[2])
        x = x * x.shape[2] ** 0.5 + positions.to(x.dtype)
        if self.training and 0 < self.dropout.p < 1 and fast.applies(x):
            return sleeptransformer_fast.train_blocks(self.blocks, x, self.dropout.p)
        return self.blocks(self.dropout(x))


class SleepTransformer(ReadsSpectrograms, Network):
    """One transformer reads an epoch's spectrogram, and another reads a sequence of epochs.

    Each frequency is standardised by the training set, as `fit_statistics` measures it.

    Args:
        sequence_length: Epochs that are read at a time when a night is scored.
        step: Epochs from the start of one such sequence to the next.
    """

    model_name = "sleeptransformer"

    def __init__(
        self,
        *,
        frame_blocks: int = 4,
        epoch_blocks: int = 4,
        n_heads: int = 8,
        feed_forward_size: int = 1024,
        attention_size: int = 64,
        classifier_size: int = 1024,
        dropout: float = 0.1,
        sequence_length: int = 21,
        step: int = 1,
        **dimensions: Unpack[Dimensions],
    ) -> None:
        super().__init__(**dimensions)
        self._require_positive(
            frame_blocks=frame_blocks,
            epoch_blocks=epoch_blocks,
            n_heads=n_heads,
            feed_forward_size=feed_forward_size,
            attention_size=attention_size,
            classifier_size=classifier_size,
            sequence_length=sequence_length,
            step=step,
        )
        self._set_up_spectrogram(self.n_chans, self.sfreq, self.n_times, first_bin=1)
        width = self.n_chans * self.n_bins
        self._require(width % n_heads == 0, f"{n_heads} heads do not divide its {width} bins")

        self.frames = Transformer(width, frame_blocks, n_heads, feed_forward_size, dropout)
        self.pool = Attention(width, attention_size)
        self.epochs = Transformer(width, epoch_blocks, n_heads, feed_forward_size, dropout)
        self.dense = nn.Sequential(
            nn.Linear(width, classifier_size),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(classifier_size, classifier_size),
            nn.ReLU(),
            nn.Dropout(dropout),
        )
        self.n_embedding, self.n_features = width, classifier_size
        self.head = self._new_head()
        self.context_epochs = sequence_length
        self.inference_windows = InferenceWindows(
            epochs=sequence_length, step=min(step, sequence_length), embedding_window=1
        )

    @override
    def encode(self, x: Tensor) -> Tensor:
        return self.pool(self.frames(self.standardised(x)))

    @override
    def classify(self, embeddings: Tensor) -> Tensor:
        return self.head(self.dense(self.epochs(embeddings)))

    @override
    def encoder_parameters(self) -> list[nn.Parameter]:
        return [*self.frames.parameters(), *self.pool.parameters()]

    def _features(self, x: Tensor) -> Tensor:
        return self.dense(self.epochs(self.embed(x)))
