"""A bar for the pass under way, and a line for each finished one."""

import logging
from typing import Any

from lightning import Callback, Trainer
from typing_extensions import override

from hypnotorch.evaluation.scores import format_score
from hypnotorch.tasks.task import Task
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)

_SHOWN = {
    "train_loss": "loss",
    "val_loss": "val loss",
    "val_accuracy": "val accuracy",
    "val_kappa": "val κ",
}


class PassProgress(Callback):
    """The terminal's view of one phase."""

    def __init__(self, task: Task, shown: bool) -> None:
        self.phase, self.max_epochs, self.bar = task.phase, task.recipe.max_epochs, progress_bar()
        self.bar.disable |= not shown
        self.line = self.bar.add_task(task.phase)

    @override
    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        description = f"{self.phase} {trainer.current_epoch + 1}/{trainer.max_epochs}"
        self.bar.reset(self.line, total=trainer.num_training_batches, description=description)

    @override
    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.advance(self.line)

    def log_pass(self, row: dict[str, Any]) -> None:
        """Print the scores of a finished pass."""
        scores = "  ".join(
            f"{label} {format_score(row[key])}" for key, label in _SHOWN.items() if key in row
        )
        count = f"{row['epoch']:>{len(str(self.max_epochs))}}/{self.max_epochs}"
        best = "  best" if row["best"] and "val_loss" in row else ""
        log.info(f"{self.phase} {count}  {scores}  {row['seconds']:.1f} s{best}")
