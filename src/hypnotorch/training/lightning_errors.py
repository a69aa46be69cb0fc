"""Lightning's tips, errors and handling of Ctrl-C, as a run needs them."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.fabric.utilities.exceptions import MisconfigurationException

from hypnotorch.errors import HypnotorchError

# The warnings that do not hold for a run, each with the reason.
_MOOT = (
    r"The '\w+' does not have many workers",  # Whole nights are loaded without workers.
    r"GPU available but not used",  # The run names its device.
    r"The number of training batches .* is smaller than the logging interval",  # Passes are logged.
    r"Be aware that when using `ckpt_path`, callbacks",  # A finished phase needs none of them.
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",  # It is Lightning's own call of torch.
)


def hide_tips() -> None:
    """Hide Lightning's lines on devices and its tips, and the few warnings that do not apply."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in _MOOT:
        warnings.filterwarnings("ignore", message)


@contextmanager
def explained() -> Iterator[None]:
    """Reword the errors of a config that Lightning finds only once it runs, and undo its Ctrl-C.

    On Ctrl-C Lightning exits, and leaves the signal ignored.
    """
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        untyped = ("Early stopping conditioned", "`val_check_interval`")  # Lightning has no class.
        if isinstance(error, MisconfigurationException) or str(error).strip().startswith(untyped):
            cause = " ".join(str(error).split())
            raise HypnotorchError(f"A callback or trainer key cannot work: {cause}") from error
        raise
    finally:
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGINT, handler)
