"""A network that serves a coarser stage set than it was trained on."""

from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.hypnogram import STAGE_SETS
from hypnotorch.networks.interfaces import (
    CarriesState,
    EmbedsInContext,
    ReadsNeighbours,
    Segments,
)
from hypnotorch.networks.network import Network, NetworkClass, NetworkWrapper


class MergedStages(NetworkWrapper, saved_name="Coarsened"):
    """A network whose stages are merged into a coarser set, by summing their probabilities."""

    passes_on = (CarriesState, EmbedsInContext, ReadsNeighbours, Segments)

    def __init__(self, network: Network, n_outputs: int) -> None:
        super().__init__(network, n_outputs)
        self._arguments = {"network": network.get_config()}
        self.encoder = network
        self.n_features = network.n_features
        self.inference_windows, self.context_epochs = (
            network.inference_windows,
            network.context_epochs,
        )
        self.context, self.n_state = getattr(network, "context", 0), getattr(network, "n_state", 0)
        codes = STAGE_SETS[n_outputs].codes_for(STAGE_SETS[network.n_outputs])
        self._merged = [
            slice(codes.index(c), codes.index(c) + codes.count(c)) for c in range(n_outputs)
        ]

    @override
    def forward(self, x: Tensor, return_features: bool = False) -> Tensor:
        result = self.encoder(x, return_features)
        return result if return_features else self._sum(result)

    @override
    def classify(self, embeddings: Tensor) -> Tensor:
        return self._sum(self.encoder.classify(embeddings))

    @override
    def forward_from(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        logits, state = self.encoder.forward_from(x, state)
        return self._sum(logits), state

    @override
    def segment(self, x: Tensor, per_epoch: int) -> Tensor:
        return self._sum(self.encoder.segment(x, per_epoch))

    @override
    def trained_parameters(self) -> list[nn.Parameter]:
        return self.encoder.trained_parameters()

    @override
    def reset_head(self, n_outputs: int) -> None:
        self.encoder.reset_head(n_outputs)
        self._arguments = {"network": self.encoder.get_config()}
        self.n_outputs, self._merged = n_outputs, [slice(i, i + 1) for i in range(n_outputs)]

    def _sum(self, logits: Tensor) -> Tensor:
        return torch.stack([logits[..., part].logsumexp(-1) for part in self._merged], -1)

    @classmethod
    def _build(cls, arguments: dict[str, Any], network: NetworkClass | None) -> Network:
        inner = Network.from_config(arguments["network"], network=network)
        return cls(inner, arguments["n_outputs"])
