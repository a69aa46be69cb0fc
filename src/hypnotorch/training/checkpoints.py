"""Checkpoints: written whole or not at all, and read without unpickling code."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from hypnotorch.errors import HypnotorchError
from hypnotorch.files import atomic, check_version

FORMAT_VERSION = 1
BEST, LAST = "checkpoints/best.ckpt", "checkpoints/last.ckpt"


def save_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    buffer = io.BytesIO()  # torch.save would report a full disk as an obscure RuntimeError.
    torch.save({"format_version": FORMAT_VERSION, **checkpoint}, buffer)
    with atomic(path, durable=True) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def load_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # The zip reader and the unpickler each raise their own kinds.
        raise HypnotorchError(
            f"{path} is damaged, or is no checkpoint. "
            "Restore it, or remove it to train from the start."
        ) from error
    check_version(checkpoint, FORMAT_VERSION, path)
    return dict(checkpoint)


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning writes to the temporary folder first, and a move from there can be cut off."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        save_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return load_checkpoint(Path(path))
