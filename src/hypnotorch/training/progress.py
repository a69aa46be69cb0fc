"""A bar for the pass under way, and for each finished one a line and a row of history.csv."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from hypnotorch.evaluation.agreement import formatted
from hypnotorch.files import write_records
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)

_SHOWN = {
    "train_loss": "loss",
    "val_loss": "val loss",
    "val_accuracy": "val accuracy",
    "val_kappa": "val κ",
}


class PassProgress(Callback):
    def __init__(self, phase: str, shown: bool) -> None:
        self.phase, self.bar = phase, progress_bar()
        self.bar.disable |= not shown
        self.task = self.bar.add_task(phase)

    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        description = f"{self.phase} {trainer.current_epoch + 1}/{trainer.max_epochs}"
        self.bar.reset(self.task, total=trainer.num_training_batches, description=description)

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.advance(self.task)

    def log_pass(self, row: dict[str, Any], max_epochs: int) -> None:
        scores = "  ".join(
            f"{label} {formatted(row[key])}" for key, label in _SHOWN.items() if key in row
        )
        count = f"{row['epoch']:>{len(str(max_epochs))}}/{max_epochs}"
        best = "  best" if row["best"] and "val_loss" in row else ""
        log.info(f"{self.phase} {count}  {scores}  {row['seconds']:.1f} s{best}")


class History:
    """Windows will not replace a file that is open in a spreadsheet, which must stop nothing."""

    def __init__(self, folder: Path) -> None:
        self.path, self._warned = folder / "history.csv", False

    def write(self, rows: Sequence[dict[str, Any]], last: bool = False) -> None:
        try:
            write_records(self.path, rows)
        except PermissionError:
            if last:
                write_records(whole := self.path.with_name("history-whole.csv"), rows)
                log.warning(f"{self.path} is still open elsewhere, so all passes are in {whole}.")
            elif not self._warned:
                log.warning(f"{self.path} is open elsewhere. It catches up once it is closed.")
            self._warned = True
