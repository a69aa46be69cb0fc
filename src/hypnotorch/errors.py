"""The error for faults that the user can mend, and helpers for wording it."""

import errno
import re
from collections.abc import Iterable
from importlib.util import find_spec


class HypnotorchError(ValueError):
    """Bad input. The message names the file, the cause and the way out."""


def is_users(error: BaseException) -> bool:
    """Whether this is a fault that the user can mend, and not a bug."""
    return isinstance(error, HypnotorchError | OSError) or _is_memory(error)


def explain(error: Exception) -> str:
    if _is_memory(error):
        return "There is not enough memory. Lower data.batch_size, or close other programs."
    if not isinstance(error, OSError):
        return str(error)
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    advice = "Free some space and run it again." if full else "Check the path and its permissions."
    return f"{error.filename or 'A file cannot be used'}: {error.strerror or error}. {advice}"


def _is_memory(error: BaseException) -> bool:
    # torch's are told by their words, since importing it is slow.
    said = re.search(r"out of memory|can't allocate memory", str(error))
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and bool(said or "OutOfMemory" in type(error).__name__)
    )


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
