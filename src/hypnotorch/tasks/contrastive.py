"""Contrastive learning on two views of each epoch: SimCLR, and its supervised form."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import override

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.networks import Network
from hypnotorch.tasks.pretext import PretextModule
from hypnotorch.tasks.task import Batch

_EPOCHS_AT_ONCE = 256  # of a whole night


def contrastive_loss(projections: Tensor, groups: Tensor, temperature: float) -> Tensor:
    """Return NT-Xent, in which each of `projections` must pick out the others of its group."""
    unit = functional.normalize(projections.float(), dim=1)
    itself = torch.eye(len(unit), dtype=torch.bool, device=unit.device)
    similarity = (unit @ unit.T).float() / temperature
    log_shares = similarity.masked_fill(itself, -torch.inf).log_softmax(1)
    twins = (groups[:, None] == groups) & ~itself
    counts = twins.sum(1)
    losses = -log_shares.masked_fill(~twins, 0).sum(1) / counts.clamp(min=1)
    return losses.sum() / (counts > 0).sum().clamp(min=1)


class SimClrModule(PretextModule):
    """SimCLR (Chen et al. 2020): each view of an epoch must pick its twin among all views.

    It needs a sampling with `views=2` and augmentations. Under DDP, the negatives of a training
    step are those of all ranks.

    Args:
        temperature: What the cosine similarities are divided by.
        projection_size: The width of the head, which is discarded afterwards.
    """

    method = "simclr"

    def __init__(
        self,
        network: Network,
        *,
        temperature: float = 0.1,
        projection_size: int = 128,
        **options: Any,
    ) -> None:
        super().__init__(network, **options)
        if not (temperature > 0 and projection_size > 0):
            raise HypnotorchError("temperature and projection_size must be positive.")
        self.temperature = temperature
        self.head = nn.Sequential(
            nn.Linear(network.n_embedding or 0, projection_size),
            nn.ReLU(),
            nn.Linear(projection_size, projection_size),
        )

    @override
    def compute_loss(self, batch: Batch) -> Tensor:
        if batch.x.ndim != 4 or batch.x.shape[1] < 2:
            raise HypnotorchError(
                f"{type(self).__name__} needs two views of each epoch. Give its sampling views=2."
            )
        projections = self._of_all_ranks(self.head(self.network.embed(batch.x)))
        groups = self.groups(batch, len(projections)).repeat_interleave(batch.x.shape[1])
        return contrastive_loss(projections.flatten(0, 1), groups, self.temperature)

    def groups(self, batch: Batch, count: int) -> Tensor:
        """Return a number for each of the `count` samples of all ranks. Equal ones are twins."""
        return torch.arange(count, device=self.device)

    def _of_all_ranks(self, own: Tensor) -> Tensor:
        if not self.training or self._trainer is None or (size := self.trainer.world_size) == 1:
            return own
        parts = list(self.trainer.strategy.all_gather(own.detach()))
        if own.requires_grad:  # Each rank gives its part of the gradient, and DDP takes the mean.
            parts[self.global_rank] = own.detach() + size * (own - own.detach())
        return torch.cat(parts)


class SupervisedContrastiveModule(SimClrModule):
    """The supervised form (Khosla et al. 2020), in which all views of one stage are twins.

    Its held-out loss is over the scored epochs of each night, without augmentation.
    """

    method = "supervised"

    @override
    def compute_loss(self, batch: Batch) -> Tensor:
        if batch.groups is None:
            return super().compute_loss(batch)
        scored = batch.labels != UNSCORED
        parts = batch.x[scored][:, list(batch.groups[0])].split(_EPOCHS_AT_ONCE)
        projections = self.head(torch.cat([self.network.encode(part) for part in parts]))
        return contrastive_loss(projections, batch.labels[scored], self.temperature)

    @override
    def groups(self, batch: Batch, count: int) -> Tensor:
        return self._of_all_ranks(batch.labels)
