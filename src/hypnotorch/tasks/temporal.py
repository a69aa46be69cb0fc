"""Relative positioning, temporal shuffling and CPC (Banville et al. 2020)."""

from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.errors import HypnotorchError
from hypnotorch.naming import option
from hypnotorch.networks import Network
from hypnotorch.tasks.pretext import ClassifyingPretextModule
from hypnotorch.tasks.task import Batch


class RelativePositioningModule(ClassifyingPretextModule):
    """The task of telling whether two windows are near in time. Its sampling is `Pairs`.

    Args:
        dropout: Before the head, which reads the distance between the embeddings.
    """

    method = "relative_positioning"
    classes = ("far", "near")
    n_windows = 2

    def __init__(self, network: Network, *, dropout: float = 0.5, **options: Any) -> None:
        super().__init__(network, **options)
        if not 0 <= dropout < 1:
            raise HypnotorchError(
                f"{option('dropout', dropout)} is not possible: give 0 to under 1."
            )
        n_inputs = (self.n_windows - 1) * (network.n_embedding or 0)
        self.head = nn.Sequential(nn.Dropout(dropout), nn.Linear(n_inputs, 1))
        self.loss.custom = self.loss.custom or _binary_cross_entropy

    @override
    def forward(self, x: Tensor) -> Tensor:
        self._require_windows(x, self.n_windows, "Pairs" if self.n_windows == 2 else "Triples")
        logit = self.head(self.network.embed(x).diff(dim=1).abs().flatten(1))
        return torch.cat([torch.zeros_like(logit), logit], dim=1)


class TemporalShufflingModule(RelativePositioningModule):
    """The task of telling if a window lies between two near ones. Its sampling is `Triples`."""

    method = "temporal_shuffling"
    classes = ("shuffled", "ordered")
    n_windows = 3


class CpcModule(ClassifyingPretextModule):
    """Contrastive predictive coding: a GRU sums up some epochs, and picks each of the next few.

    Its sampling is `Stretches`, with the same three counts.
    """

    method = "cpc"

    def __init__(
        self,
        network: Network,
        *,
        n_context: int = 6,
        n_predicted: int = 4,
        n_negatives: int = 10,
        context_size: int = 100,
        **options: Any,
    ) -> None:
        self.classes = [f"candidate {n + 1}" for n in range(1 + n_negatives)]
        super().__init__(network, **options)
        self.sizes, size = [n_context, n_predicted, n_negatives], network.n_embedding or 0
        self.gru = nn.GRU(size, context_size, batch_first=True)
        self.bilinear = nn.Linear(context_size, n_predicted * size, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        """Give `(batch, n_predicted, 1 + n_negatives)`, with the true epoch first."""
        self._require_windows(x, sum(self.sizes), "Stretches, with the module's counts")
        past, future, negatives = self.network.embed(x).split(self.sizes, dim=1)
        expected = self.bilinear(self.gru(past)[1][0]).view_as(future)
        true = (expected * future).sum(-1, keepdim=True)
        return torch.cat([true, expected @ negatives.mT], dim=-1)

    @override
    def logits(self, batch: Batch) -> Tensor:
        x, places = batch
        scores, count = self(x), len(self.classes)
        turned = (torch.arange(count, device=x.device) - places[..., None]) % count
        return scores.take_along_dim(turned, dim=-1)


def _binary_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return nn.functional.binary_cross_entropy_with_logits(logits[:, 1], labels.float())
