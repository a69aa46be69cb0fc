"""The error for faults that the user can mend, and helpers for wording it."""

from collections.abc import Iterable
from importlib.util import find_spec


class HypnotorchError(ValueError):
    """Bad input. The message names the file, the cause and the way out."""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Return "a, b and c", cut short after `most` items."""
    names = [str(item) for item in items]
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most} more"]
    if len(names) < 2:
        return names[0] if names else "none"
    return f"{', '.join(names[:-1])} and {names[-1]}"


def counted(number: int, noun: str) -> str:
    """Return "1 night" or "1,200 nights"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Fail with the install command if the optional dependency `module` is absent."""
    try:
        found = find_spec(module) is not None
    except ModuleNotFoundError:
        found = False
    if not found:
        raise HypnotorchError(
            f"{purpose} needs the '{extra}' extra. Install it with "
            f"`pip install 'hypnotorch[{extra}]'`, or in a clone `pip install -e '.[{extra}]'`."
        )
