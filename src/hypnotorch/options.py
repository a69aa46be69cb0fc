"""Groups of config keys: their base class, and the wording of their errors."""

import difflib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from hypnotorch.errors import HypnotorchError


class Options(BaseModel):
    """A group of settings, which checks its values and refuses keys that it does not know."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


def flatten(config: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Return a nested config with dotted keys, like `data.split.val`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


@contextmanager
def name_config_errors(prefix: str, schema: type[Options] | None = None) -> Iterator[None]:
    """Turn pydantic's report into one line that names the config key."""
    try:
        yield
    except ValidationError as error:
        fault = error.errors()[0]
        path = [part for part in fault["loc"] if isinstance(part, str) and part.isidentifier()]
        path = [part for part in path if part not in ("bool", "int", "float")]  # of a union
        key = ".".join(filter(None, [prefix, *path])).replace("scheduler_", "scheduler.")
        if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            close = difflib.get_close_matches(path[-1], schema.model_fields if schema else [], 1)
            hint = f"Did you mean {close[0]}?" if close else "The manual lists the keys."
            raise HypnotorchError(f"There is no config key {key}. {hint}") from error
        cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        value = "" if isinstance(fault["input"], dict) else f"={fault['input']}"
        raise HypnotorchError(f"{key}{value} is not possible: {cause.rstrip('.')}.") from error
    except ImportError as error:
        raise HypnotorchError(f"{prefix}._target_ cannot be imported: {error}") from error
