"""Training tasks in order, from the start or from a checkpoint."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.errors import HypnotorchError
from hypnotorch.tasks.task import Task
from hypnotorch.training import ranks
from hypnotorch.training.checkpoints import Checkpoints, load_checkpoint, save_checkpoint
from hypnotorch.training.devices import Devices
from hypnotorch.training.progress import History, PassProgress
from hypnotorch.training.supervisor import Row, Saver, Supervisor
from hypnotorch.training.tracker import Tracker
from hypnotorch.training.trainer import keep_outputs_in, make_trainer

log = logging.getLogger(__name__)

_POINTS_A_PASS = 10  # of `train/loss`, at least


@dataclass
class Training:
    """Runs on every rank. Only the first one writes."""

    devices: Devices
    rank: int
    folder: Path
    arguments: Callable[[], dict[str, Any]]  # the user's for a Trainer, made anew for each phase
    tracker: Tracker
    history: list[Row] = field(default_factory=list)

    def fit(self, tasks: Sequence[Task], resuming: bool) -> list[Row]:
        """Leave the network with the best weights of the last task, and return the history."""
        self.checkpoints, self.table = Checkpoints(self.folder), History(self.folder)
        saved = None
        if resuming and tasks and self.checkpoints.last.exists():
            saved = load_checkpoint(self.checkpoints.last)
            self.history = saved["history"]
        self.tracker.steps_before = 0
        for task in tasks:
            # A checkpoint holds all that the phases before its own have learnt.
            if saved is None or saved["phase"] == task.phase:
                self._run(task, saved)
                saved = None
            passes = sum(row["phase"] == task.phase for row in self.history)
            self.tracker.steps_before += passes * self._steps_a_pass(task)
        if self.rank == 0 and self.history:
            self.table.write(self.history, last=True)
        return self.history

    def _run(self, task: Task, saved: dict[str, Any] | None) -> None:
        supervisor = Supervisor(task, self.history, self.checkpoints)
        if saved:
            supervisor.load_state_dict(saved["callbacks"][supervisor.state_key])
            task.load_state_dict(saved["state_dict"])
            log.info(f"Resuming after pass {supervisor.state.passes} of '{task.phase}'.")
        if not supervisor.finished:
            self._train(supervisor, resuming=bool(saved))
        elif final := self._final_weights(supervisor):
            task.load_state_dict(final)
            return
        else:
            task.settle()
        state = supervisor.state
        if state.stopped and state.passes < task.recipe.max_epochs:
            log.info(f"Stopped early, {state.waited} validations after the best.")
        if state.best_weights:
            task.load_state_dict(state.best_weights)
            if not any(row["best"] for row in self.history if row["phase"] == task.phase):
                log.info("No pass beat the starting weights on validation, so those are kept.")
        if self.rank == 0 and self.checkpoints.enabled:
            final = {"state_dict": task.state_dict(), "final": [task.phase, state.passes]}
            save_checkpoint(final, self.checkpoints.best)

    def _final_weights(self, supervisor: Supervisor) -> dict[str, Any] | None:
        """Return what a phase ended with, if it did."""
        best = load_checkpoint(self.checkpoints.best) if self.checkpoints.best.exists() else {}
        ended = best.get("final") == [supervisor.task.phase, supervisor.state.passes]
        return best["state_dict"] if ended else None

    def _train(self, supervisor: Supervisor, resuming: bool) -> None:
        task = supervisor.task
        validates = len(task.held_out("val").keys) > 0
        arguments = self.arguments()
        progress = PassProgress(task.phase, shown="enable_progress_bar" not in arguments)
        trainer = self._trainer(supervisor, progress, arguments, validates)
        task.sampler.set_epoch(supervisor.state.passes)
        data = SleepDataModule(task.data, task)
        ranks.join(trainer)
        try:
            with _interruptible(), _explained(), progress.bar:
                if task.competes and validates and not resuming:
                    trainer.validate(task, datamodule=data, verbose=False)
                start = self.checkpoints.last if resuming else None
                trainer.fit(task, datamodule=data, ckpt_path=start, weights_only=True)
        finally:
            self.checkpoints.flush()

    def _trainer(
        self, supervisor: Supervisor, progress: PassProgress, given: dict[str, Any], validates: bool
    ) -> Trainer:
        task = supervisor.task

        def on_pass(row: Row) -> None:
            if self.rank == 0:
                progress.log_pass(row, task.recipe.max_epochs)
                self.table.write(self.history)
                self.tracker.log_pass(row, len(self.history))

        every = min(max(self._steps_a_pass(task) // _POINTS_A_PASS, 1), 50)
        arguments = {"log_every_n_steps": every} | given
        arguments["max_epochs"] = task.recipe.max_epochs
        arguments["gradient_clip_val"] = task.recipe.gradient_clip or None
        if not validates:
            arguments["limit_val_batches"] = 0
        saver = Saver(supervisor, on_pass)
        trainer = make_trainer(
            self.devices, arguments, self.checkpoints, [progress, supervisor], saver, self.tracker
        )
        keep_outputs_in(trainer, self.folder, task.phase)
        return trainer

    def _steps_a_pass(self, task: Task) -> int:
        return -(-len(task.sampler) // self.devices.world_size)


@contextmanager
def _explained() -> Iterator[None]:
    """Lightning finds some faults of a config only once it runs, such as a monitor's name."""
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
