"""How a message names an option: as a Python argument, a command's flag or a config key.

Code that raises an error knows an option by its Python name alone. A command says once, with
`spelling`, how its users type that name.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# It gets an option's name, and a value to show or `...` for none.
Speller = Callable[[str, Any], str]


def as_argument(name: str, value: Any) -> str:
    """Spell an option as a Python caller gives it."""
    return f"{name}=" if value is ... else f"{name}={value!r}"


_speller: ContextVar[Speller] = ContextVar("speller", default=as_argument)


def option(name: str, value: Any = ...) -> str:
    """Return an option, with a value if one is given, as the user would type it."""
    return _speller.get()(name, value)


@contextmanager
def spelling(speller: Speller) -> Iterator[None]:
    """Let `speller` name the options in every message that is made in the block."""
    token = _speller.set(speller)
    try:
        yield
    finally:
        _speller.reset(token)
