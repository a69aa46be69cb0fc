"""Checkpoints of format versions 1 to 3."""

import json
import sys
from pathlib import Path
from typing import Any

import hypnotorch
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.options import flatten
from hypnotorch.runs.folder import RunFolder

DATA = "SleepDataModule"  # the key under which Lightning keeps its state


def upgrade_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Give a checkpoint, in place, the entries that today's has."""
    callbacks = checkpoint.get("callbacks", {})
    if "Supervisor" in callbacks:
        callbacks["ResumableCheckpoint"] = callbacks.pop("Supervisor")
    if checkpoint.get("format_version", 4) < 4:
        state = {key: checkpoint.get(key) for key in ("phase", "job", "split")}
        state["next_pass"] = callbacks.get("ResumableCheckpoint", {}).get("passes", 0)
        checkpoint.setdefault(DATA, state)
    return checkpoint


def run_of(path: Path) -> RunFolder:
    """Return the run around a checkpoint. Before version 3, only that had the config and split."""
    return RunFolder(path.absolute().parent.parent)


def rebuild_task(path: Path, checkpoint: dict[str, Any], arguments: dict[str, Any]) -> Any:
    """Return the module of a checkpoint that does not describe it, which needs the run's data."""
    if arguments:
        raise HypnotorchError(f"{path} is built from its run, and takes no {listing(arguments)}.")
    job = upgrade_checkpoint(checkpoint).get(DATA, {}).get("job")
    config = json.loads(job)["config"] if job else run_of(path).config
    for name in _named_classes(
        {key: config.get(key) for key in ("model", "ssl", "data", "network")}
    ):
        if not name.startswith("hypnotorch.") and name.rpartition(".")[0] not in sys.modules:
            raise HypnotorchError(
                f"{path} names {name}, and code is never loaded on a file's word. Import its "
                "module first, or use hypnotorch.build(checkpoint=...) if you trust the file."
            )
    return hypnotorch.build(checkpoint=path)[0]


def _named_classes(config: dict[str, Any]) -> list[str]:
    names = []
    for key, value in flatten(config).items():
        if isinstance(value, list):
            names += [n for item in value if isinstance(item, dict) for n in _named_classes(item)]
        elif value and (key == "network" or key.endswith("_target_")):
            names.append(str(value))
    return names
