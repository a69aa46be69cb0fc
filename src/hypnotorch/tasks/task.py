"""What the tasks trained by gradient descent share: a recipe, its optimiser, and scores."""

import inspect
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from lightning import LightningModule
from pydantic import Field
from torch import Tensor, nn

from hypnotorch.evaluation.metrics import PooledScores
from hypnotorch.models import Network
from hypnotorch.options import Options

Batch = tuple[Tensor, Tensor]


class Plateau(Options):
    factor: float = Field(gt=0, lt=1)
    patience: int = Field(ge=1)


class Recipe(Options):
    """How one phase optimises, and when it stops."""

    optimizer: Callable[..., torch.optim.Optimizer]
    batch_size: int = Field(ge=1)
    max_epochs: int = Field(ge=1)
    patience: int | None = Field(None, ge=1)
    plateau: Plateau | None = None
    monitor: Literal["loss", "macro_f1", "kappa", "accuracy", "balanced_accuracy"] = "loss"
    gradient_clip: float | None = Field(None, ge=0)
    encoder_lr: float | None = Field(None, ge=0)


class Task(LightningModule):
    def __init__(self, network: Network, recipe: Recipe, classes: Sequence[str]) -> None:
        super().__init__()
        self.network, self.recipe = network, recipe
        self.scores = PooledScores(classes)

    @abstractmethod
    def trained_parameters(self) -> list[nn.Parameter]:
        """The parameters that the loss reaches. The rest are frozen during this task."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        recipe = self.recipe
        slow = set(self.network.encoder_parameters() if recipe.encoder_lr is not None else ())
        groups: dict[tuple[bool, bool], dict[str, Any]] = {}
        for parameter in self.trained_parameters():
            decays = parameter.ndim > 1  # Biases, norms and cut-off frequencies do not.
            group = groups.setdefault((parameter in slow, decays), {"params": []})
            group["params"].append(parameter)
            group |= ({} if decays else {"weight_decay": 0.0}) | (
                {"lr": recipe.encoder_lr} if parameter in slow else {}
            )
        # Lightning cannot clip for a fused optimiser under mixed precision.
        fused = inspect.signature(recipe.optimizer).parameters.get("fused")
        quick = self.device.type == "cpu" and self.trainer.precision == "32-true"
        extra = {"fused": True} if quick and fused and fused.default is None else {}
        # The main rate comes first, because that is the one that is logged.
        return recipe.optimizer([groups[key] for key in sorted(groups)], **extra)

    def on_validation_start(self) -> None:
        self.scores.reset()

    def skip_batch(self) -> None:
        """Stand in for a batch that this rank lacks, since ranks must take equal steps."""
        nothing = torch.empty(0, len(self.scores.classes), device=self.device)
        self.scores.update(nothing, nothing[:, 0].long())
