"""Writing checkpoints whole or not at all."""

import io
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from typing_extensions import override

from hypnotorch.errors import HypnotorchError
from hypnotorch.files import atomic
from hypnotorch.runs.folder import RunFolder
from hypnotorch.tasks.checkpoints import read_checkpoint

_SHARE = 0.05  # of the time, at most, goes on writing
_BRIEF_SECONDS = 0.25  # A write as short as this is never put off.


def save_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    """Write a checkpoint."""
    buffer = io.BytesIO()  # torch.save would report a full disk as an obscure RuntimeError.
    torch.save(checkpoint, buffer)
    with atomic(path, durable=True) as scratch:
        scratch.write_bytes(buffer.getbuffer())


class AtomicCheckpointIO(TorchCheckpointIO):
    """A checkpoint writer that leaves whole files only. Lightning's own move can be cut off.

    Where writing is slow, the run's two checkpoints wait in memory until enough time has passed.
    `flush` must follow, however training ends. Their `storage_options` are further entries.
    """

    def __init__(self, folder: RunFolder) -> None:
        super().__init__()
        self.folder, self.enabled = folder, True
        self.best, self.last = folder.best_checkpoint, folder.last_checkpoint
        self._waiting: dict[Path, dict[str, Any]] = {}
        self._due = 0.0

    @override
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        path = Path(path)
        if path not in (self.best, self.last):  # a callback's
            save_checkpoint(checkpoint, path)
        elif self.enabled:
            _check_callbacks(checkpoint)
            self._waiting[path] = apply_to_collection(
                checkpoint | (storage_options or {}), Tensor, snapshot
            )
            if path == self.last and time.monotonic() >= self._due:
                self.flush()

    def flush(self) -> None:
        """Write the checkpoints that wait in memory."""
        began = time.monotonic()
        for path in (self.best, self.last):
            if path in self._waiting:
                save_checkpoint(self._waiting[path], path)
                del self._waiting[path]
        seconds = time.monotonic() - began
        self._due = began + seconds / _SHARE if seconds > _BRIEF_SECONDS else 0.0

    @override
    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


def _check_callbacks(checkpoint: dict[str, Any]) -> None:
    """Say now, and not at a resume, that a state could only be loaded by unpickling code."""
    for name, state in checkpoint.get("callbacks", {}).items():
        plain = apply_to_collection(state, np.generic, np.generic.item)
        checkpoint["callbacks"][name] = plain = apply_to_collection(plain, Path, str)
        if odd := _odd_type(plain):
            raise HypnotorchError(
                f"The state_dict of the callback {name} holds a {odd}, which a checkpoint cannot. "
                "Return tensors, numbers and text, in lists and dictionaries."
            )


def _odd_type(value: Any) -> str | None:
    if isinstance(value, dict | list | tuple | set):
        items = value.values() if isinstance(value, dict) else value
        return next(filter(None, map(_odd_type, items)), None)
    return None if isinstance(value, Tensor | int | float | str | None) else type(value).__name__


def snapshot(tensor: Tensor) -> Tensor:
    """Return a copy on the CPU, which further training does not change."""
    return tensor.detach().to("cpu", copy=True)
