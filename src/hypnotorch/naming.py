"""How a message names an option: as a Python argument, a command's flag or a config key.

Code that raises an error knows an option by its Python name alone. A command says once, with
`spelling`, how its users type that name.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

# It gets an option's name, and a value to show or `...` for none.
Speller = Callable[[str, Any], str]


# The options that Python has under another name, or not as an argument.
_IN_PYTHON = {
    "hypnogram_epoch_seconds": "epoch_seconds",
    "own_epoch_seconds": "a model that was trained with epoch_seconds",
    "learning_rate": "lr",
    "network_sfreq": "sfreq",
    "net": "the network's arguments",
    "out": "the folder",
}


def as_argument(name: str, value: Any) -> str:
    """Spell an option as a Python caller gives it."""
    name = _IN_PYTHON.get(name, name)
    return f"{name}={value!r}" if value is not ... else name if " " in name else f"{name}="


_speller: ContextVar[Speller] = ContextVar("speller", default=as_argument)


def option(name: str, value: Any = ...) -> str:
    """Return an option, with a value if one is given, as the user would type it."""
    is_whole = isinstance(value, float) and value.is_integer()
    return _speller.get()(name, int(value) if is_whole else value)


@contextmanager
def spelling(speller: Speller, *, unless_set: bool = False) -> Iterator[None]:
    """Let `speller` name the options in every message that is made in the block."""
    outer = _speller.get()
    token = _speller.set(outer if unless_set and outer is not as_argument else speller)
    try:
        yield
    finally:
        _speller.reset(token)


def calling(name: str, text: str) -> AbstractContextManager[None]:
    """Let `text` stand for one option, where its value has come from elsewhere."""
    outer = _speller.get()
    return spelling(lambda own, value: text if own == name else outer(own, value))
