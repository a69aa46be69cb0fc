"""The loss of a phase: cross-entropy, or the config's own."""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import override

from hypnotorch.errors import HypnotorchError, first_line
from hypnotorch.hypnogram import UNSCORED


class Loss(nn.Module):
    """A loss of `(items, classes)` logits and their labels, of which -1 counts for nothing.

    Args:
        make: A loss class or function with the config's arguments bound, or None.
    """

    weights: Tensor | None

    def __init__(
        self, make: functools.partial[Any] | None, weights: Sequence[float] | None
    ) -> None:
        super().__init__()
        tensor = None if weights is None else torch.tensor(weights)
        self.register_buffer("weights", tensor, persistent=False)
        self.custom: Callable[..., Tensor] | None = None
        self._takes_weights = False
        if make is not None:
            self._use(make)

    @override
    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        if self.custom is None:
            return functional.cross_entropy(logits, labels, self.weights, ignore_index=UNSCORED)
        scored = labels != UNSCORED
        extra = {"weight": self.weights} if self._takes_weights else {}
        return self.custom(logits[scored], labels[scored], **extra).mean()

    @torch.no_grad()
    def check(self, n_classes: int) -> None:
        """Refuse a loss that cannot take our logits and labels."""
        try:
            copy.deepcopy(self)(torch.zeros(n_classes, n_classes), torch.arange(n_classes))
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
            raise HypnotorchError(
                f"The loss cannot take logits of (items, {n_classes}) and a class number for each "
                f"item: {first_line(error)}."
            ) from error

    def _use(self, make: functools.partial[Any]) -> None:
        name = make.func.__name__
        if given := make.keywords.get("weight"):
            if self.weights is not None:
                raise HypnotorchError(
                    f"{name} has a weight of its own, and class_weights is true. Leave one out."
                )
            self.weights = torch.tensor(given, dtype=torch.float32)
        elif self.weights is not None and "weight" not in inspect.signature(make).parameters:
            raise HypnotorchError(
                f"{name} takes no `weight`, so it cannot get the class weights. Give it that "
                "argument, or set class_weights=false beside `loss`."
            )
        if not isinstance(make.func, type):
            self.custom, self._takes_weights = make, self.weights is not None
        elif self.weights is None:
            self.custom = make()
        else:
            self.custom = make(weight=self.weights)
