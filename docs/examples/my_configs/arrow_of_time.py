from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from hypnotorch import ClassifyingPretextModule
from hypnotorch.data import PretextSampling
from hypnotorch.models import Network


class Neighbours(PretextSampling):
    """Two neighbouring epochs, swapped (label 1) or not."""

    def draw(
        self, nights: Sequence[np.ndarray], rng: np.random.Generator, epoch_seconds: float
    ) -> tuple:
        count = self.samples_per_recording
        # A night holds the numbers of its usable epochs, so neighbours differ by one.
        firsts = np.concatenate([rng.choice(n[:-1][np.diff(n) == 1], count) for n in nights])
        swapped = rng.integers(2, size=len(firsts))
        return np.stack([firsts + swapped, firsts + 1 - swapped], axis=1), swapped


class ArrowOfTime(ClassifyingPretextModule):
    """Do two neighbouring epochs come in their true order?"""

    classes = ("in order", "swapped")

    def __init__(self, network: Network, **options: Any) -> None:
        super().__init__(network, **options)
        self.head = nn.Linear(2 * network.n_embedding, len(self.classes))

    def forward(self, x: torch.Tensor) -> torch.Tensor:  # (batch, windows, channels, samples)
        return self.head(self.network.embed(x).flatten(1))
