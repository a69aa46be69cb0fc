"""Making the objects that a config names by `_target_`, with one clear message where it cannot."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar, get_args

import numpy as np
import torch
from hydra.errors import HydraException
from hydra.utils import instantiate
from lightning import Callback, Trainer
from pydantic import ValidationError

from hypnotorch.errors import HypnotorchError, first_line
from hypnotorch.experiments.settings import RunOptions
from hypnotorch.tasks.losses import Loss
from hypnotorch.tasks.recipes import Recipe
from hypnotorch.tasks.schedules import is_unset
from hypnotorch.training import devices

AnyRecipe = TypeVar("AnyRecipe", bound=Recipe)

# For other keys of the Trainer, null means its default.
_NULL_IS_A_VALUE = {
    name
    for name, parameter in inspect.signature(Trainer).parameters.items()
    if parameter.default is not None and type(None) in get_args(parameter.annotation)
}


def instantiate_parts(recipe: AnyRecipe, key: str) -> AnyRecipe:
    """Return the recipe with its optimiser, scheduler, loss and augmentations made and tried."""
    made: dict[str, Any] = {}
    with _building(f"{key}.optimizer", recipe.optimizer):
        made["optimizer"] = _instantiate(recipe.optimizer, _partial_=True)
        optimizer = made["optimizer"]([torch.zeros(1, requires_grad=True)])
    if recipe.scheduler is not None:
        with _building(f"{key}.scheduler", recipe.scheduler):
            made["scheduler"] = _scheduler(recipe, optimizer)
    if recipe.loss is not None:
        with _building(f"{key}.loss", recipe.loss):
            made["loss"] = _instantiate(recipe.loss, _partial_=True)
            Loss(made["loss"], [1.0] * 5 if getattr(recipe, "class_weights", False) else None)
    made["augmentations"] = []
    for config in recipe.augmentations:
        with _building(f"{key}.augmentations", config):
            made["augmentations"].append(_augmentation(config))
    return recipe.model_copy(update=made)


def trainer_arguments(run: RunOptions) -> dict[str, Any]:
    """Return the user's arguments for a Trainer, apart from its devices."""
    arguments = {}
    for key, value in run.trainer.items():
        if key not in devices.KEYS and (value is not None or key in _NULL_IS_A_VALUE):
            with _building(f"trainer.{key}", value):
                arguments[key] = instantiate({"value": value}, _convert_="all")["value"]
    listed = arguments.get("callbacks", [])
    callbacks = listed if isinstance(listed, list) else [listed]
    for name, config in run.callbacks.items():
        if config is not None:
            with _building(f"callbacks.{name}", config):
                callbacks.append(_instantiate(config))
    for callback in callbacks:
        if not isinstance(callback, Callback):
            raise HypnotorchError(
                f"{callback!r} is no callback. Give the _target_ of a lightning.Callback."
            )
    return arguments | {"callbacks": callbacks}


def _instantiate(config: Any, **options: Any) -> Any:
    if not isinstance(config, dict) or "_target_" not in config:
        raise TypeError("it needs a _target_")
    return instantiate(config, _convert_="all", **options)


def _scheduler(recipe: Recipe, optimizer: torch.optim.Optimizer) -> partial[Any]:
    make = _instantiate(recipe.scheduler, _partial_=True)
    if make.func is torch.optim.lr_scheduler.ReduceLROnPlateau:
        if recipe.scheduler_interval == "step":
            raise ValueError("it follows the validation score, so it cannot go by step")
        make.keywords.setdefault("mode", "min" if recipe.monitor == "loss" else "max")
    unplanned = is_unset(make, "total_steps") and is_unset(make, "epochs")
    make(optimizer, **({"total_steps": 10} if unplanned else {}))
    return make


def _augmentation(config: Any) -> Any:
    make = _instantiate(config, _partial_=True)
    augmentation = make() if isinstance(make.func, type) else make
    try:
        inspect.signature(getattr(augmentation, "forward", augmentation)).bind(np.empty(0), None)
    except TypeError as error:
        raise TypeError("an augmentation is called with a sample and a NumPy generator") from error
    return augmentation


@contextmanager
def _building(key: str, config: Any) -> Iterator[None]:
    try:
        yield
    except HypnotorchError:
        raise
    except (HydraException, TypeError, ValueError, KeyError) as error:
        root = error.__cause__ if isinstance(error, HydraException) and error.__cause__ else error
        cause = first_line(root)
        if isinstance(root, ValidationError):
            fault = root.errors()[0]
            cause = f"{fault['loc'][0]}: {fault['msg'].lower()}"
        raise HypnotorchError(f"{key} cannot be built from {config}: {cause}.") from error
