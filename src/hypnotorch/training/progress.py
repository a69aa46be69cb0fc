"""A bar for the pass under way, and a line for each finished one."""

import logging
from typing import Any

from lightning import Callback, Trainer

from hypnotorch.evaluation.agreement import formatted
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)

_SHOWN = {
    "train_loss": "loss",
    "val_loss": "val loss",
    "val_accuracy": "val accuracy",
    "val_kappa": "val κ",
}


class PassProgress(Callback):
    def __init__(self, phase: str) -> None:
        self.phase, self.bar = phase, progress_bar()
        self.task = self.bar.add_task(phase)

    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        description = f"{self.phase} {trainer.current_epoch + 1}/{trainer.max_epochs}"
        self.bar.reset(self.task, total=trainer.num_training_batches, description=description)

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.advance(self.task)


def log_pass(row: dict[str, Any], max_epochs: int) -> None:
    scores = "  ".join(
        f"{label} {formatted(row[key])}" for key, label in _SHOWN.items() if key in row
    )
    count = f"{row['epoch']:>{len(str(max_epochs))}}/{max_epochs}"
    best = "  best" if row["best"] and "val_loss" in row else ""
    log.info(f"{row['phase']} {count}  {scores}  {row['seconds']:.1f} s{best}")
