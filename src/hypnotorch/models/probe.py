"""An epoch encoder under a linear classifier."""

from typing import Any

from torch import Tensor, nn

from hypnotorch.models.network import Network, NetworkClass


class ProbedEncoder(Network):
    """What self-supervised runs export. The probe's standardisation is folded into the head."""

    def __init__(self, encoder: Network, n_outputs: int = 5, dropout: float = 0.0) -> None:
        super().__init__(
            n_chans=encoder.n_chans,
            n_outputs=n_outputs,
            sfreq=encoder.sfreq,
            n_times=encoder.n_times,
        )
        self._require(encoder.n_embedding, f"{type(encoder).__name__} has no epoch encoder")
        self._arguments = {"encoder": encoder.get_config(), "dropout": dropout}
        self.encoder = encoder
        self.n_features = self.n_embedding = encoder.n_embedding or 0
        self.dropout = nn.Dropout(dropout)
        self.head = self._new_head()

    def encode(self, x: Tensor) -> Tensor:
        return self.encoder.encode(x)

    def encoder_parameters(self) -> list[nn.Parameter]:
        return self.encoder.encoder_parameters()

    def first_convolutions(self) -> list[nn.Parameter]:
        return self.encoder.first_convolutions()

    def _features(self, x: Tensor) -> Tensor:
        return self.dropout(super()._features(x))

    @classmethod
    def _build(cls, arguments: dict[str, Any], network: NetworkClass | None) -> Network:
        encoder = Network.from_config(arguments["encoder"], network=network)
        return cls(encoder, arguments["n_outputs"], arguments["dropout"])
