"""The rows of history.csv: what the module logged in each pass."""

import logging
import math
import time
from typing import Any

import torch
from lightning import Callback, Trainer
from torch import Tensor
from typing_extensions import override

from hypnotorch.evaluation.scores import finite_or_none, format_score
from hypnotorch.hypnogram import UNSCORED

log = logging.getLogger(__name__)

Row = dict[str, Any]

_SHOWN = {
    "train_loss": "loss",
    "val_loss": "val loss",
    "val_accuracy": "val accuracy",
    "val_kappa": "val κ",
}


class PassHistory(Callback):
    """Averages what is logged under `train/` over a pass, and keeps what is under `val/`."""

    @override
    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        self._sums: dict[str, Tensor] = {}
        self._validated: Row = {}
        self._stale = dict(trainer.callback_metrics)  # Lightning keeps the last pass's values.
        self._rate, self._began = trainer.optimizers[0].param_groups[0]["lr"], time.perf_counter()

    @override
    def on_train_batch_end(
        self, trainer: Trainer, _: Any, outputs: Any, batch: Any, __: int
    ) -> None:
        values = self._logged(trainer, "train/")
        if "loss" not in values and "loss" in (outputs or {}):
            values["loss"] = outputs["loss"] * trainer.accumulate_grad_batches
        # Each scored epoch counts once, and without labels each sample.
        count = (batch[1] != UNSCORED).sum()
        count = count + (count == 0) * len(batch[1])
        for name, value in values.items():
            self._sums[name] = self._sums.get(name, 0) + torch.stack([value * count, count])

    @override
    def on_validation_end(self, trainer: Trainer, _: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            values = self._logged(trainer, "val/")
            self._validated = {
                f"val_{name}": finite_or_none(float(v)) for name, v in values.items()
            }

    def means(self, trainer: Trainer) -> dict[str, float]:
        """Return the means of the pass so far. Every rank must ask at the same step."""
        reduce = trainer.strategy.reduce
        totals = {n: reduce(s.clone(), reduce_op="sum").tolist() for n, s in self._sums.items()}
        return {
            name: total / count if count else math.nan for name, (total, count) in totals.items()
        }

    def row(self, trainer: Trainer, phase: str, number: int, is_best: bool) -> Row:
        """Return the row of the pass that has just ended."""
        by_pass = {name: float(value) for name, value in self._logged(trainer, "train/").items()}
        trained = {f"train_{name}": mean for name, mean in (by_pass | self.means(trainer)).items()}
        seconds = round(time.perf_counter() - self._began, 3)
        ending = {"lr": self._rate, "best": is_best, "seconds": seconds}
        return {"phase": phase, "epoch": number} | trained | self._validated | ending

    def _logged(self, trainer: Trainer, prefix: str) -> dict[str, Tensor]:
        return {
            name.removeprefix(prefix): value
            for name, value in trainer.callback_metrics.items()
            if name.startswith(prefix) and value is not self._stale.get(name)
        }


def log_pass(row: Row, max_epochs: int) -> None:
    """Print the scores of a finished pass."""
    scores = "  ".join(
        f"{label} {format_score(row[key])}" for key, label in _SHOWN.items() if key in row
    )
    count = f"{row['epoch']:>{len(str(max_epochs))}}/{max_epochs}"
    best = "  best" if row["best"] and any(key.startswith("val_") for key in row) else ""
    log.info(f"{row['phase']} {count}  {scores}  {row['seconds']:.1f} s{best}")
