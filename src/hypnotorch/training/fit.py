"""Running phases in order, from the start or from a checkpoint."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.files import write_csv
from hypnotorch.tasks.task import Task
from hypnotorch.training.checkpoints import LAST, AtomicCheckpoints, load_checkpoint
from hypnotorch.training.devices import Devices
from hypnotorch.training.phases import Phase
from hypnotorch.training.progress import PassProgress, log_pass
from hypnotorch.training.supervisor import Row, Supervisor

log = logging.getLogger(__name__)


def fit_phases(
    phases: Sequence[Phase],
    data: SleepDataModule,
    devices: Devices,
    folder: Path,
    resuming: bool,
    track: Callable[[Row, int], None],
) -> list[Row]:
    """Leave the network with the best weights of the last phase, and return the history."""
    checkpoint: dict[str, Any] | None = None
    if resuming and phases and (folder / LAST).exists():
        checkpoint = load_checkpoint(folder / LAST)
        # That checkpoint holds all that the phases before it have learnt.
        phases = phases[[phase.name for phase in phases].index(checkpoint["phase"]) :]
    history: list[Row] = checkpoint["history"] if checkpoint else []

    for phase in phases:

        def on_pass(row: Row, limit: int = phase.task.recipe.max_epochs) -> None:
            if devices.rank == 0:
                log_pass(row, limit)
                write_history(folder, history)
                track(row, len(history))

        supervisor = Supervisor(phase.task, phase.name, phase.seed, folder, history, on_pass)
        if checkpoint:
            supervisor.load_state_dict(checkpoint["callbacks"][supervisor.state_key])
            phase.task.load_state_dict(checkpoint["state_dict"])
            log.info(f"Resuming after pass {supervisor.state.passes} of '{phase.name}'.")
        if not supervisor.finished:
            _fit(phase, supervisor, data, devices, folder / LAST if checkpoint else None)
        if supervisor.state.stopped:
            log.info(
                f"Stopped early: no better validation score in {supervisor.state.waited} passes."
            )
        if supervisor.state.best_weights:
            phase.task.load_state_dict(supervisor.state.best_weights)
        checkpoint = None
    return history


def write_history(folder: Path, history: Sequence[Row]) -> None:
    columns = list(dict.fromkeys(key for row in history for key in row))
    write_csv(
        folder / "history.csv", columns, ([row.get(key) for key in columns] for row in history)
    )


def _fit(
    phase: Phase,
    supervisor: Supervisor,
    data: SleepDataModule,
    devices: Devices,
    checkpoint: Path | None,
) -> None:
    task, progress = phase.task, PassProgress(phase.name)
    validates = {} if phase.val_items else {"limit_val_batches": 0}
    trainer = devices.trainer(
        AtomicCheckpoints(),
        callbacks=[progress, supervisor],
        max_epochs=task.recipe.max_epochs,
        gradient_clip_val=task.recipe.gradient_clip or None,
        default_root_dir=supervisor.folder,
        **validates,
    )
    # Workers begin to load before Lightning tells the sampler which pass it is.
    phase.sampler.set_epoch(supervisor.state.passes)
    pin = devices.first.type == "cuda"
    train = data.loader(phase.windows, phase.sampler, pin)
    val = data.loader(phase.val_dataset, phase.val_items, pin) if phase.val_items else None
    with _only_trained_parameters(task), interruptible(), progress.bar:
        try:
            trainer.fit(task.train(), train, val, ckpt_path=checkpoint, weights_only=True)
        except torch.OutOfMemoryError as error:
            raise MemoryError from error


@contextmanager
def _only_trained_parameters(task: Task) -> Iterator[None]:
    """Freeze what the loss does not reach, whose gradients DDP would wait for."""
    trained = set(task.trained_parameters())
    idle = [p for p in task.parameters() if p.requires_grad and p not in trained]
    for parameter in idle:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in idle:
            parameter.requires_grad_(True)


@contextmanager
def interruptible() -> Iterator[None]:
    """Undo what Lightning does on Ctrl-C: it exits, and leaves the signal ignored."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGINT, handler)
