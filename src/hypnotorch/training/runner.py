"""Fitting a run's tasks in order, from the start or from a checkpoint."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import BatchSizeFinder, LearningRateFinder

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.errors import HypnotorchError
from hypnotorch.runs.folder import RunFolder
from hypnotorch.tasks.task import Task
from hypnotorch.tracking.tracker import NoTracker, Tracker
from hypnotorch.training import launchers, ranks
from hypnotorch.training.checkpoints import AtomicCheckpointIO, load_checkpoint
from hypnotorch.training.devices import Devices
from hypnotorch.training.pass_end import PassEndCallback, Row
from hypnotorch.training.progress import PassProgress
from hypnotorch.training.trainer import keep_outputs_in, make_trainer

log = logging.getLogger(__name__)

_POINTS_A_PASS = 10  # of `train/loss`, at least


class PhaseRunner:
    """Fits tasks on the run's devices. It runs on every rank, and only the first one writes.

    Args:
        arguments: Returns the user's arguments for a Trainer, with new objects each time.
    """

    def __init__(
        self, devices: Devices, folder: RunFolder, arguments: Callable[[], dict[str, Any]]
    ) -> None:
        self.devices, self.folder, self.arguments = devices, folder, arguments
        self.checkpoints = AtomicCheckpointIO(folder)
        self.tracker: Tracker = NoTracker()
        self.history: list[Row] = []
        launchers.check_count(devices.per_node, devices.num_nodes)
        make_trainer(devices, arguments(), self.checkpoints, self.tracker)  # to fail early
        self.rank = launchers.global_rank(devices.per_node, devices.world_size)

    def fit(self, tasks: Sequence[Task], tracker: Tracker, resuming: bool) -> list[Row]:
        """Leave the network with the best weights of the last task, and return the history."""
        if not tasks:
            return []
        self.tracker, saved = tracker, None
        if resuming and self.folder.last_checkpoint.exists():
            saved = load_checkpoint(self.folder.last_checkpoint)
            self.history = saved["history"]
        with ranks.all_ranks(self.devices, tasks[0].job or ""):
            for task in tasks:
                # A checkpoint holds all that the phases before its own have learnt.
                if saved is None or saved["phase"] == task.phase:
                    self._run_phase(task, saved)
                    saved = None
                passes = sum(row["phase"] == task.phase for row in self.history)
                tracker.steps_before += passes * self._steps_a_pass(task)
        if self.rank == 0 and self.history:
            self.folder.write_history(self.history, is_last=True)
        return self.history

    def _run_phase(self, task: Task, saved: dict[str, Any] | None) -> None:
        arguments = self.arguments()
        progress = PassProgress(task, shown="enable_progress_bar" not in arguments)

        def on_pass(row: Row) -> None:
            if self.rank == 0:
                progress.log_pass(row)
                self.folder.write_history(self.history)
                self.tracker.log_pass(row, len(self.history))

        pass_end = PassEndCallback(task, self.history, self.checkpoints, on_pass)
        if saved:
            pass_end.load_state_dict(saved["callbacks"][pass_end.state_key])
            task.load_state_dict(saved["state_dict"])
            log.info(f"Resuming after pass {pass_end.state.passes} of '{task.phase}'.")
            # The checkpoint holds what a finder found, and another search would discard it.
            task.batch_size = saved.get("batch_size", task.batch_size)
            finders = BatchSizeFinder | LearningRateFinder
            arguments["callbacks"] = [
                c for c in arguments["callbacks"] if not isinstance(c, finders)
            ]
        if not pass_end.finished:
            arguments["callbacks"] = [progress, _PassSeed(pass_end), *arguments["callbacks"]]
            with progress.bar:
                self._train(pass_end, arguments, resuming=bool(saved))
        elif pass_end.restore_ended_phase():
            return
        else:
            task.reestimate_batch_norms()
        pass_end.end_phase(writes=self.rank == 0)

    def _train(self, pass_end: PassEndCallback, arguments: dict[str, Any], resuming: bool) -> None:
        task = pass_end.task
        validates = len(task.held_out("val").keys) > 0
        every = min(max(self._steps_a_pass(task) // _POINTS_A_PASS, 1), 50)
        arguments = {"log_every_n_steps": every} | arguments
        arguments["max_epochs"] = task.recipe.max_epochs
        arguments["gradient_clip_val"] = task.recipe.gradient_clip or None
        if not validates:
            arguments["limit_val_batches"] = 0
        trainer = make_trainer(self.devices, arguments, self.checkpoints, self.tracker, pass_end)
        keep_outputs_in(trainer, self.folder, task.phase)
        task.sampler.set_epoch(pass_end.state.passes)
        data = SleepDataModule(task.data, task)
        ranks.join_process_group(trainer)
        try:
            with _interruptible(), _explained():
                if task.validates_before_training and validates and not resuming:
                    trainer.validate(task, datamodule=data, verbose=False)
                start = self.folder.last_checkpoint if resuming else None
                trainer.fit(task, datamodule=data, ckpt_path=start, weights_only=True)
        finally:
            self.checkpoints.flush()

    def _steps_a_pass(self, task: Task) -> int:
        return -(-len(task.sampler) // self.devices.world_size)


class _PassSeed(Callback):
    """Seeds each pass afresh, so that a resumed run draws the same dropout masks."""

    def __init__(self, pass_end: PassEndCallback) -> None:
        self.pass_end = pass_end
        self._on_sigterm = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        # Lightning's handler talks to the other ranks from inside the signal, and can hang.
        if threading.current_thread() is threading.main_thread() and self._on_sigterm is not None:
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def on_train_epoch_start(self, trainer: Trainer, task: LightningModule) -> None:
        entropy = [self.pass_end.task.sampler.seed, self.pass_end.state.passes, trainer.global_rank]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if task.device.type != "cpu":  # Only the GPU in use: the caller may have seeded the others.
            getattr(torch, task.device.type).manual_seed(seed)


@contextmanager
def _explained() -> Iterator[None]:
    """Reword the faults of a config that Lightning finds only once it runs."""
    try:
        yield
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        ours = ("Early stopping conditioned", "`val_check_interval`")
        if isinstance(error, MisconfigurationException) or str(error).strip().startswith(ours):
            cause = " ".join(str(error).split())
            raise HypnotorchError(f"A callback or trainer key cannot work: {cause}") from error
        raise


@contextmanager
def _interruptible() -> Iterator[None]:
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
