"""What only some networks offer. A network inherits from those of these classes that apply."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from hypnotorch.compat.members import declares
from hypnotorch.errors import HypnotorchError


class CarriesState:
    """A recurrent network whose state goes on from one training sequence to the next."""

    n_state: int  # the size of that state

    @abstractmethod
    def forward_from(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Continue sequences from `(batch, n_state)`, and return the logits and the new state."""


class Segments:
    """A network that can give stages shorter than an epoch."""

    @abstractmethod
    def segment(self, x: Tensor, per_epoch: int) -> Tensor:
        """Stage each epoch of a sequence `per_epoch` times: `(batch, segments, n_outputs)`."""


class ReadsNeighbours:
    """A network that needs `context` epochs on each side to be trained on one epoch."""

    context: int


class ReadsPast:
    """A network that stages an epoch from itself and the `past` epochs before it."""

    past: int

    @abstractmethod
    def forward_last(self, x: Tensor) -> Tensor:
        """Stage each sequence's last epoch as `(batch, outputs, n_outputs)`.

        The outputs add up to its logits, and each has a loss of its own.
        """


class EmbedsInContext:
    """A network whose embedding of an epoch depends on the rest of the sequence."""


def offers(network: Any, interface: type) -> bool:
    """Whether a network has an interface, itself or through a wrapper that passes it on."""
    if interface in getattr(network, "passes_on", ()):
        return offers(network.encoder, interface)
    return isinstance(network, interface) or declares(network, interface.__name__)


def require_encoder(network: Any, needed_by: str, *, may_use_context: bool = False) -> None:
    """Refuse a network that cannot embed single epochs."""
    if not network.n_embedding or (offers(network, EmbedsInContext) and not may_use_context):
        raise HypnotorchError(
            f"{type(network.backbone).__name__} has no encoder for single epochs, which "
            f"{needed_by} needs. Choose another model, or give your own class an `encode` method."
        )
