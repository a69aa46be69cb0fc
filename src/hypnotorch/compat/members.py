"""Members that every network and every module had in release 0.3."""

from typing import Any

from torch import Tensor

from hypnotorch.errors import HypnotorchError

_ATTRIBUTES = {
    "CarriesState": "n_state",
    "Segments": "stages_finely",
    "ReadsNeighbours": "context",
    "EmbedsInContext": "embeds_in_context",
}


def declares(network: Any, interface: str) -> bool:
    """Whether a user's subclass has set the attribute that stood for an interface."""
    return bool(getattr(network, _ATTRIBUTES[interface], False))


class NetworkOfRelease03:
    """The methods that a network had even if it did not offer them."""

    def forward_from(self: Any, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logits, and the state as it was."""
        return self(x), state

    def segment(self, x: Tensor, per_epoch: int) -> Tensor:
        """Refuse to give stages shorter than an epoch."""
        raise HypnotorchError(f"{type(self).__name__} gives one stage for each epoch.")


def unwrap_subclass(state_dict: dict[str, Any], prefix: str) -> None:
    """Rename the weights of a user's subclass, which release 0.2 kept under "module"."""
    for key in [key for key in state_dict if key.startswith(f"{prefix}module.")]:
        state_dict[prefix + key.removeprefix(f"{prefix}module.")] = state_dict.pop(key)
