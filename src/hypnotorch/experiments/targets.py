"""Making the objects that a config names by `_target_`, with one clear message where it cannot."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, get_args

import numpy as np
import torch
from hydra.errors import HydraException
from hydra.utils import instantiate
from lightning import Callback, Trainer
from pydantic import ValidationError
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hypnotorch.errors import HypnotorchError, first_line
from hypnotorch.experiments.keys import PHASE_KEYS
from hypnotorch.experiments.settings import RunOptions
from hypnotorch.tasks.optimizers import Optimization
from hypnotorch.tasks.recipes import Recipe
from hypnotorch.training import devices

# For other keys of the Trainer, null means its default.
_NULL_IS_A_VALUE = {
    name
    for name, parameter in inspect.signature(Trainer).parameters.items()
    if parameter.default is not None and type(None) in get_args(parameter.annotation)
}


def optimisation_of(recipe: Recipe) -> dict[str, Any]:
    """Return a module's arguments for a recipe's optimiser, scheduler and loss, each tried once."""
    plain = ("scheduler_interval", "monitor", "encoder_lr", "gradient_clip", "reestimate_norms")
    made: dict[str, Any] = {name: getattr(recipe, name) for name in plain}
    made |= {"scheduler": None, "loss": None}
    with building(f"{PHASE_KEYS[recipe.phase]}.optimizer", recipe.optimizer):
        made["optimizer"] = instantiate_target(recipe.optimizer, _partial_=True)
        optimizer = made["optimizer"]([torch.zeros(1, requires_grad=True)])
    if recipe.scheduler is not None:
        with building(f"{PHASE_KEYS[recipe.phase]}.scheduler", recipe.scheduler):
            made["scheduler"] = instantiate_target(recipe.scheduler, _partial_=True)
            trial = Optimization(
                made["optimizer"], made["scheduler"], recipe.scheduler_interval, None
            )
            trial.schedule(optimizer, recipe.monitor, lambda: 10)
    elif plateau := recipe.plateau:  # torch acts on the first validation past its patience
        exact: dict[str, Any] = {"threshold": 0, "eps": 0, "patience": plateau.patience - 1}
        made["scheduler"] = partial(ReduceLROnPlateau, factor=plateau.factor, **exact)
    if recipe.loss is not None:
        with building(f"{PHASE_KEYS[recipe.phase]}.loss", recipe.loss):
            made["loss"] = instantiate_target(recipe.loss, _partial_=True)
    return made


def augmentations_of(recipe: Recipe) -> list[Any]:
    """Return a recipe's augmentations."""
    made = []
    for config in recipe.augmentations:
        with building(f"{PHASE_KEYS[recipe.phase]}.augmentations", config):
            make = instantiate_target(config, _partial_=True)
            made.append(own := make() if isinstance(make.func, type) else make)
            try:
                inspect.signature(getattr(own, "forward", own)).bind(np.empty(0), None)
            except TypeError as error:
                raise TypeError(
                    "an augmentation is called with a sample and a NumPy generator"
                ) from error
    return made


def trainer_arguments(run: RunOptions) -> dict[str, Any]:
    """Return the user's arguments for a Trainer, apart from its devices."""
    arguments = {}
    for key, value in run.trainer.items():
        if key not in devices.KEYS and (value is not None or key in _NULL_IS_A_VALUE):
            with building(f"trainer.{key}", value):
                arguments[key] = instantiate_value(value)
    listed = arguments.get("callbacks", [])
    callbacks = listed if isinstance(listed, list) else [listed]
    for name, config in run.callbacks.items():
        if config is not None:
            with building(f"callbacks.{name}", config):
                callbacks.append(instantiate_target(config))
    for callback in callbacks:
        if not isinstance(callback, Callback):
            raise HypnotorchError(
                f"{callback!r} is no callback. Give the _target_ of a lightning.Callback."
            )
    return arguments | {"callbacks": callbacks}


def instantiate_value(value: Any) -> Any:
    """Return a config's value, with an object for each `_target_` in it."""
    return instantiate({"value": value}, _convert_="all")["value"]


def instantiate_target(config: Any, **options: Any) -> Any:
    """Return the object that a config names."""
    if not isinstance(config, dict) or "_target_" not in config:
        raise TypeError("it needs a _target_")
    return instantiate(config, _convert_="all", **options)


@contextmanager
def building(key: str, config: Any) -> Iterator[None]:
    """Turn what goes wrong in making the object of `key` into one line."""
    try:
        yield
    except HypnotorchError:
        raise
    except (HydraException, TypeError, ValueError, KeyError) as error:
        root = error.__cause__ if isinstance(error, HydraException) and error.__cause__ else error
        cause = first_line(root)
        if isinstance(root, ValidationError):
            first = root.errors()[0]
            cause = f"{first['loc'][0]}: {first['msg'].lower()}"
        raise HypnotorchError(f"{key} cannot be built from {config}: {cause}.") from error
