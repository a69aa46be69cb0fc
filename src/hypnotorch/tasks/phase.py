"""A phase: one step of a run, such as pre-training, training or fitting a probe."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch

from hypnotorch.data.nights import InputSpec
from hypnotorch.data.prepared import PreparedData
from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.inference import input_batches
from hypnotorch.networks import Network
from hypnotorch.options import Options
from hypnotorch.runs.results import Results


class Phase:
    """The base class of every phase, which is built as `cls(network, recipe, data, seed)`."""

    recipe_class: ClassVar[type[Options]]  # its config keys
    needs_labels: ClassVar[bool] = True

    @classmethod
    def start_from(cls, loaded: Network, n_stages: int) -> Network:
        """Return the part of a loaded model that a run which ends in this phase goes on with."""
        return loaded.backbone

    @classmethod
    def check(cls, network: Network, recipe: Any, inputs: InputSpec, option: str) -> None:
        """Refuse a network that cannot do this phase, which the user asked for with `option`."""

    @abstractmethod
    def finish(self, results: Results, device: torch.device) -> Network:
        """Add the phase's own scores and figures after training, and return its model."""


def require_encoder(network: Network, option: str, *, may_use_context: bool = False) -> None:
    """Refuse a network that cannot embed single epochs."""
    if not network.n_embedding or (network.embeds_in_context and not may_use_context):
        raise HypnotorchError(
            f"{type(network.backbone).__name__} has no encoder for single epochs, which {option} "
            "needs. Choose another model, or give your own class an `encode` method."
        )


def fit_statistics(network: Network, data: PreparedData) -> Network:
    """Let a new network measure the training subjects. Every rank reads the same, in order."""
    nights = data.part("train")
    network.fit_statistics(x for n in nights for x in input_batches(network, n.windows, n.groups))
    return network


def seed_weights(seed: int) -> None:
    """Seed the CPU, on which networks are built. `torch.manual_seed` would reseed every GPU."""
    torch.default_generator.manual_seed(seed)
