"""The error for mistakes that the user can mend, and helpers for wording it."""

import errno
import re
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from hypnotorch.naming import option


class HypnotorchError(ValueError):
    """Bad input. The message names the file, the cause and the way out."""


def is_user_error(error: BaseException) -> bool:
    """Whether this is a mistake that the user can mend, and not a bug."""
    return isinstance(error, HypnotorchError | OSError) or _is_memory(error)


def error_message(error: Exception) -> str:
    """Return the one message that the user sees for an error."""
    if _is_memory(error):
        return f"There is not enough memory. Lower {option('batch_size')}, or close other programs."
    if not isinstance(error, OSError):
        return str(error)
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    advice = "Free some space and run it again." if full else "Check the path and its permissions."
    return f"{error.filename or 'A file cannot be used'}: {error.strerror or error}. {advice}"


def certificate_error(error: BaseException | None) -> str | None:
    """Return the cause and the way out, if a download failed over the server's certificate."""
    while error is not None:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            return (
                "the server's certificate could not be verified. Check this computer's date. "
                "Behind a proxy, set REQUESTS_CA_BUNDLE and SSL_CERT_FILE to its certificate"
            )
        error = error.__cause__ or error.__context__
    return None


@contextmanager
def os_errors_explained() -> Iterator[None]:
    """Raise what the system refuses as a `HypnotorchError`, as the Python API promises."""
    try:
        yield
    except OSError as error:
        raise HypnotorchError(error_message(error)) from error


def user_traceback(error: BaseException) -> str:
    """Return the traceback of the error or of its cause, if that arose in the user's own code."""
    folders = [Path(__file__).parent, Path(sysconfig.get_path("stdlib"))]
    found = ""
    cause: BaseException | None = error
    while cause is not None:
        files = [frame.filename for frame in traceback.extract_tb(cause.__traceback__)]
        own = [
            file
            for file in map(Path, files)
            if file.is_file()
            and {"site-packages", "dist-packages"}.isdisjoint(file.parts)
            and not any(map(file.is_relative_to, folders))
        ]
        if own and not isinstance(cause, HypnotorchError) and not _is_memory(cause):
            found = "".join(traceback.format_exception(cause, chain=False))
        cause = cause.__cause__
    return found


def _is_memory(error: BaseException) -> bool:
    # torch's are told by their words, since importing it is slow.
    said = re.search(r"out of memory|can't allocate memory", str(error))
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and bool(said or "OutOfMemory" in type(error).__name__)
    )


def first_line(error: BaseException) -> str:
    """Return the first line of another library's error, to quote in a message of ours."""
    return str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__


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
