from typing import Any

import torch
from torch import nn

from hypnotorch import Batch, PretextModule
from hypnotorch.models import Network


class MaskedAutoencoder(PretextModule):
    """Hide some seconds of an epoch, and predict their spectra from the embedding of the rest."""

    def __init__(self, network: Network, hidden_share: float = 0.5, **options: Any) -> None:
        super().__init__(network, **options)
        self.hidden_share, self.second = hidden_share, round(network.sfreq)
        blank = self.spectra(torch.zeros(1, network.n_chans, network.n_times))
        self.decoder = nn.Linear(network.n_embedding, blank.numel())

    def spectra(self, x: torch.Tensor) -> torch.Tensor:  # (batch, channels, seconds, frequencies)
        return torch.fft.rfft(x.unflatten(-1, (-1, self.second)), norm="ortho").abs().log1p()

    def compute_loss(self, batch: Batch) -> torch.Tensor:
        x, target = batch.x, self.spectra(batch.x)
        hidden = torch.rand(len(x), 1, target.shape[2], 1, device=x.device) < self.hidden_share
        seen = x.unflatten(-1, (-1, self.second)).masked_fill(hidden, 0).flatten(-2)
        predicted = self.decoder(self.network.encode(seen)).view_as(target)
        return (predicted - target).square().masked_select(hidden).mean()
