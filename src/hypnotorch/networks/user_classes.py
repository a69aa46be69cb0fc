"""Importing and calling a network class that the user wrote."""

import inspect
import pkgutil
import sys
from collections.abc import Mapping
from typing import Any

from torch import nn

from hypnotorch.errors import HypnotorchError
from hypnotorch.naming import option

NetworkClass = type[nn.Module] | str  # the class, or a name like "my_module.MyNet"


def import_class(name: NetworkClass) -> type[nn.Module]:
    """Import a class that the user named. Never call this with a name read from a model."""
    try:
        found = pkgutil.resolve_name(name) if isinstance(name, str) else name
    except (ImportError, AttributeError, ValueError) as error:
        raise HypnotorchError(
            f"The network {name} cannot be imported ({error}). Put its module in the working "
            "directory or on PYTHONPATH."
        ) from error
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise HypnotorchError(f"{name} is not a subclass of torch.nn.Module.")
    return found


def trusted_class(saved: str, named: NetworkClass | None) -> type[nn.Module]:
    """Return the class of a saved model, which the user must have `named` too."""
    if named is None:
        raise HypnotorchError(
            f"This model is built from the class {saved}, and code is never loaded on a "
            f"file's word. If you trust it, name it with {option('network', saved)}."
        )
    return import_class(named)


def imported(path: str | None) -> Any:
    """Return what `class_path` named, if the program has imported it already, and else None."""
    module, _, name = (path or "").rpartition(".")
    found = vars(sys.modules[module]).get(name) if module in sys.modules else None
    return found if hasattr(found, "__qualname__") and class_path(found) == path else None


def own_class_in(config: Mapping[str, Any]) -> str | None:
    """Return the name of the user's class in a network's config, under any wrapper."""
    arguments = config["arguments"]
    inner = arguments.get("encoder") or arguments.get("network")
    return own_class_in(inner) if isinstance(inner, Mapping) else arguments.get("class")


def class_path(cls: Any) -> str:
    """Return the name by which a class is imported."""
    return f"{cls.__module__}.{cls.__qualname__}"


def construct(cls: type, sizes: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    """Call a class with `options`, and with those of the `sizes` that it takes."""
    accepted = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    takes_all &= cls.__init__ is not nn.Module.__init__  # type: ignore[misc]
    return cls(**{k: v for k, v in sizes.items() if takes_all or k in accepted}, **options)
