"""Fitting the config's learning-rate scheduler to a phase."""

import inspect
import logging
from typing import Any

import torch
from lightning import Trainer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hypnotorch.errors import HypnotorchError
from hypnotorch.tasks.recipes import Recipe

log = logging.getLogger(__name__)


def make_scheduler(recipe: Recipe, optimizer: torch.optim.Optimizer, trainer: Trainer) -> Any:
    """Build the recipe's scheduler, filling in what only the Trainer knows."""
    scheduler, known = recipe.scheduler, {}
    if is_unset(scheduler, "total_steps") and is_unset(scheduler, "epochs"):
        known["total_steps"] = _length(recipe, trainer)
    # A scheduler that sets the rates outright would give the encoder the main one.
    rates = [group["lr"] for group in optimizer.param_groups]
    for name in ("max_lr", "base_lr"):
        if rates[0] and isinstance(value := scheduler.keywords.get(name), int | float):
            known[name] = [value * rate / rates[0] for rate in rates]
    try:
        return scheduler(optimizer, **known)
    except (TypeError, ValueError) as error:
        raise HypnotorchError(f"The scheduler cannot be built: {error}") from error


def check_scheduler(recipe: Recipe, trainer: Trainer) -> None:
    """Refuse a scheduler that would run out before the phase ends."""
    for config in trainer.lr_scheduler_configs:
        scheduler = config.scheduler
        if isinstance(scheduler, ReduceLROnPlateau) and not trainer.enable_validation:
            log.warning("Without validation subjects, ReduceLROnPlateau never lowers the rate.")
        planned = getattr(scheduler, "total_steps", None)
        if planned is not None and planned < (needed := _length(recipe, trainer)):
            raise HypnotorchError(
                f"{type(scheduler).__name__} is planned for {planned:,} steps, and the phase has "
                f"{needed:,}. Lower trainer.max_epochs, or start a new run without total_steps."
            )


def is_unset(make: Any, argument: str) -> bool:
    """Whether `make` takes `argument`, and the config has not set it."""
    parameter = inspect.signature(make).parameters.get(argument)
    return parameter is not None and parameter.default is None


def _length(recipe: Recipe, trainer: Trainer) -> Any:
    by_step = recipe.scheduler_interval == "step"
    return trainer.estimated_stepping_batches if by_step else trainer.max_epochs
