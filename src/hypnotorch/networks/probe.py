"""An epoch encoder under a linear classifier."""

from typing import Any

from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.networks.interfaces import (
    EmbedsInContext,
    offers,
)
from hypnotorch.networks.network import Network, NetworkClass, NetworkWrapper


class ProbedEncoder(NetworkWrapper):
    """An epoch encoder under a linear classifier, as self-supervised runs export it."""

    def __init__(self, encoder: Network, n_outputs: int = 5, dropout: float = 0.0) -> None:
        super().__init__(encoder, n_outputs)
        self._require(encoder.n_embedding, f"{type(encoder).__name__} has no epoch encoder")
        self._arguments = {"encoder": encoder.get_config(), "dropout": dropout}
        self.encoder = encoder
        self.n_features = encoder.n_embedding or 0
        self.dropout = nn.Dropout(dropout)
        self.head = self._new_head()
        if offers(encoder, EmbedsInContext):
            self.inference_windows, self.context_epochs = (
                encoder.inference_windows,
                encoder.context_epochs,
            )

    @override
    def classify(self, embeddings: Tensor) -> Tensor:
        return self.head(self.dropout(embeddings))

    @override
    def trained_parameters(self) -> list[nn.Parameter]:
        return [*self.encoder_parameters(), *self.head.parameters()]

    def _features(self, x: Tensor) -> Tensor:
        return self.dropout(self.embed(x))

    @classmethod
    def _build(cls, arguments: dict[str, Any], network: NetworkClass | None) -> Network:
        encoder = Network.from_config(arguments["encoder"], network=network)
        return cls(encoder, arguments["n_outputs"], arguments["dropout"])
