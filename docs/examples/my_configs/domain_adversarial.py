from typing import Any

import torch
from torch import nn
from torch.nn import functional

from hypnotorch import Batch, StagingModule
from hypnotorch.models import Network


class DomainAdversarial(StagingModule):
    """Staging with features that do not tell the subjects apart (Ganin et al. 2016)."""

    def __init__(
        self, network: Network, n_subjects: int, strength: float = 0.1, **options: Any
    ) -> None:
        super().__init__(network, **options)
        self.strength = strength
        self.adversary = nn.Linear(network.n_features, n_subjects)

    def training_step(self, batch: Batch, batch_idx: int = 0) -> torch.Tensor:
        x, stages = batch
        features = self.network(x, return_features=True)
        loss = self.loss(self.network.head(features), stages)

        # The same values with a reversed gradient, so the network works against the adversary.
        opposed = features.detach() - self.strength * (features - features.detach())
        guesses = self.adversary(opposed.reshape(len(x), -1, features.shape[-1]).mean(1))
        subject_loss = functional.cross_entropy(guesses, batch.subject)  # or batch.cohort

        self.log_dict({"train/loss": loss, "train/subject_loss": subject_loss})
        return loss + subject_loss
