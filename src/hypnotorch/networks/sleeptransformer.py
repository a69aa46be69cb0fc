"""SleepTransformer (Phan et al. 2022)."""

import math
from collections.abc import Iterable
from typing import Unpack

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.networks.layers import Attention, power_spectrum
from hypnotorch.networks.network import Dimensions, InferenceWindows, Network

_MOST_BINS = 128
_FLOOR = 1e-20  # of the power, so that the logarithm is finite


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
        width = x.shape[2]
        rates = 10_000 ** (-torch.arange(0, width, 2, device=x.device) / width)
        angles = torch.arange(x.shape[1], device=x.device)[:, None] * rates
        positions = torch.stack([angles.sin(), angles.cos()], dim=2).flatten(1)
        return self.blocks(self.dropout(x * width**0.5 + positions.to(x.dtype)))


class SleepTransformer(Network):
    """One transformer reads an epoch's spectrogram, and another reads a sequence of epochs.

    Each frequency is standardised by the training set, as `fit_statistics` measures it.

    Args:
        sequence_length: Epochs that are read at a time when a night is scored.
        step: Epochs from the start of one such sequence to the next.
    """

    model_name = "sleeptransformer"
    mean: Tensor
    deviation: Tensor
    taper: Tensor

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
        self.frame, self.hop = round(2 * self.sfreq), round(self.sfreq)
        self._require(
            4 <= self.frame <= self.n_times,
            f"{self.n_times} samples at {self.sfreq:g} Hz give no spectrum of 2 s",
        )
        self.n_fft = 2 ** math.ceil(math.log2(self.frame))
        self.n_bins = min(self.n_fft // 2, _MOST_BINS)
        width = self.n_chans * self.n_bins
        self._require(width % n_heads == 0, f"{n_heads} heads do not divide its {width} bins")
        taper = torch.hamming_window(self.frame, periodic=False)
        self.register_buffer("taper", taper, persistent=False)
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("deviation", torch.ones(width))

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

    def spectrogram(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return decibels as `(batch, frames, channels * bins)`, and where there is any signal."""
        frames = x.to(self.taper.dtype).unfold(2, self.frame, self.hop).transpose(1, 2)
        power = power_spectrum(frames * self.taper, self.n_fft, range(1, self.n_bins + 1))
        live = (power.amax(3, keepdim=True) > _FLOOR).expand_as(power)
        return 10 * power.clamp(min=_FLOOR).log10().flatten(2), live.flatten(2)

    @override
    @torch.no_grad()
    def fit_statistics(self, batches: Iterable[Tensor]) -> None:
        sums = torch.zeros(3, len(self.mean), dtype=torch.float64)
        for x in batches:
            decibels, live = (t.cpu().double() for t in self.spectrogram(x.to(self.mean.device)))
            sums += torch.stack([live, decibels * live, decibels.square() * live]).sum((1, 2))
        mean, squares = sums[1:] / sums[0].clamp(min=1)
        deviation = (squares - mean.square()).clamp(min=0).sqrt()
        self.mean.copy_(mean)
        self.deviation.copy_(torch.where(deviation > 1e-3, deviation, 1))

    @override
    def encode(self, x: Tensor) -> Tensor:
        decibels, live = self.spectrogram(x)
        # A blank frame counts as an average one, since its logarithm would swamp the rest.
        return self.pool(self.frames((decibels - self.mean) / self.deviation * live))

    @override
    def classify(self, embeddings: Tensor) -> Tensor:
        return self.head(self.dense(self.epochs(embeddings)))

    @override
    def encoder_parameters(self) -> list[nn.Parameter]:
        return [*self.frames.parameters(), *self.pool.parameters()]

    def _features(self, x: Tensor) -> Tensor:
        return self.dense(self.epochs(self.embed(x)))
