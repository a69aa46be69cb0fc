"""A module's checkpoint: plain data, which is read without unpickling or importing code."""

import inspect
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from lightning import LightningModule
from torch import nn

from hypnotorch.compat.checkpoints import rebuild_task
from hypnotorch.errors import HypnotorchError, first_line
from hypnotorch.files import check_version
from hypnotorch.networks import Network, storage
from hypnotorch.networks.user_classes import class_path, imported, own_class_in

Module = TypeVar("Module", bound=LightningModule)

FORMAT_VERSION = 4  # docs/architecture.md says how the versions differ.

_PARTS = (nn.Module, torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Read a checkpoint onto the CPU, unless it is damaged or of a newer format."""
    if not path.is_file():
        raise HypnotorchError(f"{path} is not a file. A run's checkpoints are in RUN/checkpoints.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # The zip reader and the unpickler each raise their own kinds.
        raise HypnotorchError(
            f"{path} is damaged, or is no checkpoint. "
            "Restore it, or remove it to train from the start."
        ) from error
    check_version(checkpoint, FORMAT_VERSION, path)
    return dict(checkpoint)


def describe_module(module: LightningModule, network: Network) -> dict[str, Any]:
    """Return the entries of a checkpoint from which `load_module` builds a module again."""
    arguments = {k: v for k, v in module.hparams.items() if not isinstance(v, Network)}
    return {
        "format_version": FORMAT_VERSION,
        "module": class_path(type(module)),
        "model": storage.describe(network.get_config(), network.pipeline),
        module.CHECKPOINT_HYPER_PARAMS_KEY: _as_data(arguments),
    }


def load_module(cls: type[Module], source: Any, strict: bool, given: dict[str, Any]) -> Module:
    """Return a module with a checkpoint's weights. Lightning would import what a file names."""
    path = Path(source).expanduser()
    checkpoint, named = read_checkpoint(path), given.pop("network", None)
    given.pop("weights_only", None)  # It always is.
    if "model" not in checkpoint or not getattr(cls, "loads_without_data", True):
        return rebuild_task(path, checkpoint, given)
    saved = checkpoint[cls.CHECKPOINT_HYPER_PARAMS_KEY]
    wanted = (accepted_arguments(cls) & saved.keys()) - given.keys()
    arguments = {name: _from_data(saved[name], name, path) for name in wanted} | given
    with torch.random.fork_rng(devices=[]):  # Leave the caller's random numbers alone.
        if not isinstance(named, Network):
            config = checkpoint["model"]["network"]
            named = Network.from_config(config, network=named or imported(own_class_in(config)))
        module = cls(named, **arguments)
    module.on_load_checkpoint(checkpoint)
    try:
        module.load_state_dict(checkpoint["state_dict"], strict)
    except RuntimeError as error:
        raise HypnotorchError(
            f"{path} does not fit {cls.__name__}. It was saved by {checkpoint['module']}, so load "
            f"it with that class ({first_line(ValueError(' '.join(str(error).split())))})."
        ) from error
    return module


def accepted_arguments(cls: type) -> set[str]:
    """Return the names that a module's constructor takes, itself or by `**options`."""
    names = set()
    for base in cls.__mro__[: cls.__mro__.index(LightningModule)]:
        if "__init__" in vars(base):
            _, *parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
            names |= {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
            if not any(p.kind is p.VAR_KEYWORD for p in parameters):
                break
    return names


def _as_data(value: Any) -> Any:
    """Return a value as plain data. A class or a function is kept by its name, as Hydra has it."""
    if isinstance(value, Mapping):
        return {key: _as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, str | int | float | torch.Tensor | None):
        return value
    target = value.func if isinstance(value, partial) and not value.args else value
    if inspect.isclass(target) or inspect.isfunction(target):
        return {"_target_": class_path(target), **_as_data(getattr(value, "keywords", {}))}
    return {"_target_": f"<a {type(value).__name__}>"}


def _from_data(value: Any, argument: str, path: Path) -> Any:
    if isinstance(value, list):
        return [_from_data(item, argument, path) for item in value]
    if not isinstance(value, dict):
        return value
    items = {k: _from_data(v, argument, path) for k, v in value.items() if k != "_target_"}
    if "_target_" not in value:
        return items
    found = imported(value["_target_"])
    is_part = inspect.isclass(found) and issubclass(found, _PARTS)
    is_own = (
        inspect.isfunction(found) and found.__module__.split(".")[0] not in sys.stdlib_module_names
    )
    if not (is_part or (is_own and argument == "loss")):
        raise HypnotorchError(
            f"{path} was saved with {argument}={value['_target_']}, and code is never loaded on a "
            f"file's word. Import it first, or give {argument}= to load_from_checkpoint."
        )
    return partial(found, **items)
