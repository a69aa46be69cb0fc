"""The loss of a module: cross-entropy, or the user's own."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import override

from hypnotorch.errors import HypnotorchError, first_line
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.naming import option


class Loss(nn.Module):
    """A loss of `(..., classes)` logits and their labels, of which -1 counts for nothing.

    With `targets`, a probability for each class stands in for each label.

    Args:
        own: A loss's class, function or object, or a `partial` of one. None is cross-entropy.
        weights: The weight of each class, which `own` gets as its argument `weight`.
    """

    weights: Tensor | None

    def __init__(self, own: Any, n_classes: int, weights: Sequence[float] | None = None) -> None:
        super().__init__()
        tensor = None if weights is None else torch.tensor(weights, dtype=torch.float32)
        self.register_buffer("weights", tensor, persistent=False)
        self.custom: Callable[..., Tensor] | None = None
        self._takes_weights = False
        if own is not None:
            self._use(own)
            self._check(n_classes)

    @override
    def forward(self, logits: Tensor, labels: Tensor, targets: Tensor | None = None) -> Tensor:
        logits, labels = logits.flatten(0, -2).float(), labels.flatten()
        if targets is not None:
            scored = labels != UNSCORED
            return self._soft(
                logits[scored], labels[scored], targets.flatten(0, -2)[scored].float()
            )
        if self.custom is None:
            return functional.cross_entropy(logits, labels, self.weights, ignore_index=UNSCORED)
        scored = labels != UNSCORED
        extra = {"weight": self.weights} if self._takes_weights else {}
        return self.custom(logits[scored], labels[scored], **extra).mean()

    def _soft(self, logits: Tensor, labels: Tensor, targets: Tensor) -> Tensor:
        if self.custom is None:
            # An epoch has its label's weight. Weighting each stage's share instead would blow up
            # the little that every epoch gives to a rare stage.
            losses = functional.cross_entropy(logits, targets, reduction="none")
            weights = torch.ones_like(losses) if self.weights is None else self.weights[labels]
            return (weights * losses).sum() / weights.sum()
        extra = {"weight": self.weights} if self._takes_weights else {}
        try:
            return self.custom(logits, targets, **extra).mean()
        except (IndexError, RuntimeError, TypeError, ValueError) as error:
            raise HypnotorchError(
                f"The loss cannot take probabilities in place of labels, which {option('teacher')} "
                f"and {option('soft_labels')} need: {first_line(error)}."
            ) from error

    @torch.no_grad()
    def _check(self, n_classes: int) -> None:
        try:
            copy.deepcopy(self)(torch.zeros(n_classes, n_classes), torch.arange(n_classes))
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
            raise HypnotorchError(
                f"The loss cannot take logits of (items, {n_classes}) and a class number for each "
                f"item: {first_line(error)}."
            ) from error

    def _use(self, own: Any) -> None:
        target = getattr(own, "func", own)
        name = getattr(target, "__name__", type(target).__name__)
        unweighted = option("class_weights", False)
        given = getattr(own, "keywords", {}).get("weight", getattr(own, "weight", None))
        if given is not None:
            if self.weights is not None:
                raise HypnotorchError(f"{name} has a weight of its own, so set {unweighted}.")
            self.weights = torch.as_tensor(given, dtype=torch.float32)
        elif self.weights is not None and "weight" not in inspect.signature(own).parameters:
            raise HypnotorchError(
                f"{name} takes no `weight`, so it cannot get the class weights. Give it that "
                f"argument, or set {unweighted}."
            )
        if isinstance(target, type):
            self.custom = own() if self.weights is None else own(weight=self.weights)
        else:
            self.custom = own
            self._takes_weights = self.weights is not None and not isinstance(own, nn.Module)
