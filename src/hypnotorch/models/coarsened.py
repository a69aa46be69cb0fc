"""A network that serves a coarser stage set than it was trained on."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import STAGE_SETS
from hypnotorch.models.network import Network, NetworkClass, Wrapper


class Coarsened(Wrapper):
    """Sums the probabilities of the stages that merge, so it starts as good as its network."""

    def __init__(self, network: Network, n_outputs: int) -> None:
        super().__init__(network, n_outputs)
        self._arguments = {"network": network.get_config()}
        self.encoder = network
        self.n_features = network.n_features
        self.reading, self.context_epochs = network.reading, network.context_epochs
        self.context, self.stages_finely = network.context, network.stages_finely
        self.probed = network.probed
        codes = STAGE_SETS[n_outputs].codes_for(STAGE_SETS[network.n_outputs])
        self._merged = [
            slice(codes.index(c), codes.index(c) + codes.count(c)) for c in range(n_outputs)
        ]

    def forward(self, x: Tensor, return_features: bool = False) -> Tensor:
        result = self.encoder(x, return_features)
        return result if return_features else self._sum(result)

    def classify(self, embeddings: Tensor) -> Tensor:
        return self._sum(self.encoder.classify(embeddings))

    def segment(self, x: Tensor, per_epoch: int) -> Tensor:
        return self._sum(self.encoder.segment(x, per_epoch))

    def trained_parameters(self) -> list[nn.Parameter]:
        return self.encoder.trained_parameters()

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


def with_stages(network: Network, count: int, option: str) -> Network:
    """Return a network that gives `count` stages. `option` is how the user asked for them."""
    if count not in STAGE_SETS:
        raise HypnotorchError(f"{option}{count} is not possible. Choose 5, 4, 3 or 2.")
    if count == network.n_outputs:
        return network
    pipeline = network.staging_pipeline()
    if count > network.n_outputs:
        raise HypnotorchError(
            f"The model knows {network.n_outputs} stages ({', '.join(pipeline.stages or ())}), "
            f"so it cannot give {count}. Use {option}{network.n_outputs} or fewer."
        )
    coarse = Coarsened(network, count).train(network.training)
    coarse.pipeline = replace(pipeline, stages=list(STAGE_SETS[count].names))
    return coarse
