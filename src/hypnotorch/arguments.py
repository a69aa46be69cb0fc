"""Checking the arguments of a Python function against its annotations."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar, get_type_hints

from hypnotorch.errors import HypnotorchError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def checked(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Refuse by name an argument of the wrong type, which would fail deep inside."""
    signature = inspect.signature(function)

    @cache
    def checker(name: str) -> Any:
        from pydantic import (
            TypeAdapter,  # The commands check their flags, and need not wait for it.
        )

        hint = get_type_hints(function)[name]
        return TypeAdapter(
            hint, config={"arbitrary_types_allowed": True, "coerce_numbers_to_str": True}
        )

    def check(name: str, value: Any) -> Any:
        if signature.parameters[name].annotation is Any:
            return value
        is_collection = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
        try:
            return checker(name).validate_python(list(value) if is_collection else value)
        except (TypeError, ValueError) as error:
            wanted = dict.fromkeys(own["msg"] for own in getattr(error, "errors", list)())
            raise HypnotorchError(
                f"{function.__name__} cannot take {name}={value!r:.80}. "
                + " or ".join(list(wanted)[:3]).replace(" or Input should", " or")
                + "."
            ) from None

    @wraps(function)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        given = signature.bind(*args, **kwargs).arguments
        return function(**{name: check(name, value) for name, value in given.items()})  # type: ignore[call-arg]

    return call
