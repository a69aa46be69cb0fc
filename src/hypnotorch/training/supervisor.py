"""What happens around each pass over the data.

Seeding, the best weights, the plateau rule, early stopping and checkpoints are one callback,
so that their order is fixed and one checkpoint holds a consistent state of them all.
Lightning's own callbacks save before a plateau scheduler steps, and forget that they stopped.
"""

import math
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.agreement import HEADLINE
from hypnotorch.tasks.task import Task
from hypnotorch.training.checkpoints import BEST, LAST

Row = dict[str, Any]

_CHECK_EVERY = 50  # steps; looking at the loss makes a GPU wait


@dataclass
class PhaseState:
    passes: int = 0
    waited: int = 0  # validations since the best
    stopped: bool = False
    best_score: float | None = None  # signed so that higher is better
    best_weights: dict[str, Tensor] | None = None


class Supervisor(Callback):
    def __init__(
        self,
        task: Task,
        phase: str,
        seed: int,
        folder: Path,
        history: list[Row],
        on_pass: Callable[[Row], None],
    ) -> None:
        self.task, self.phase, self.seed, self.folder = task, phase, seed, folder
        self.history, self.on_pass = history, on_pass
        self.state = PhaseState()
        self._on_sigterm = signal.getsignal(signal.SIGTERM)

    @property
    def finished(self) -> bool:
        return self.state.stopped or self.state.passes >= self.task.recipe.max_epochs

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.state))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = PhaseState(**state_dict)

    def on_save_checkpoint(self, _: Trainer, __: LightningModule, checkpoint: Row) -> None:
        checkpoint.update(phase=self.phase, history=self.history)

    def on_train_start(self, *_: Any) -> None:
        # Lightning's handler talks to the other ranks from inside the signal, and can hang.
        if threading.current_thread() is threading.main_thread() and self._on_sigterm is not None:
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def on_train_epoch_start(self, trainer: Trainer, _: LightningModule) -> None:
        # Seeding each pass afresh makes a resumed run draw the same dropout masks.
        entropy = [self.seed, self.state.passes, trainer.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))
        self._sums = torch.zeros(3, device=self.task.device)  # loss, count, correct
        self._validation: Row = {}
        self._began = time.perf_counter()

    def on_train_batch_end(
        self, trainer: Trainer, _: Any, outputs: Any, __: Any, index: int
    ) -> None:
        count = outputs["count"]
        self._sums += torch.stack(
            [outputs["data_loss"] * count, count, outputs.get("correct", -count)]
        )
        if index % _CHECK_EVERY == _CHECK_EVERY - 1:
            self._totals(trainer)

    def on_validation_epoch_end(self, *_: Any) -> None:
        scores = self.task.scores.compute()
        self._validation = {f"val_{name}": scores[name] for name in ("loss", *HEADLINE)}

    def on_train_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        loss, count, correct = self._totals(trainer)
        if not all(p.isfinite().all() for p in self.task.trained_parameters()):
            raise self._diverged()
        self.state.passes += 1
        optimizer = trainer.optimizers[0]
        row = {"phase": self.phase, "epoch": self.state.passes, "train_loss": loss / count}
        row |= {"train_accuracy": correct / count} if correct >= 0 else {}
        row |= self._validation | {"lr": optimizer.param_groups[0]["lr"]}
        row["best"] = (
            self._judge(optimizer) if self._validation else self.state.best_weights is None
        )
        row["seconds"] = round(time.perf_counter() - self._began, 3)
        self.history.append(row)
        trainer.should_stop |= self.state.stopped
        if row["best"]:
            trainer.save_checkpoint(self.folder / BEST, weights_only=True)
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)
        self.on_pass(row)

    def _judge(self, optimizer: torch.optim.Optimizer) -> bool:
        """Act on the validation score, and return whether it is the best so far."""
        recipe, state = self.task.recipe, self.state
        value = self._validation[f"val_{recipe.monitor}"]
        score = -math.inf if value is None else -value if recipe.monitor == "loss" else value
        if state.best_score is None or score > state.best_score:
            state.best_score, state.waited = score, 0
            state.best_weights = {
                k: v.detach().cpu().clone() for k, v in self.task.state_dict().items()
            }
            return True
        state.waited += 1
        state.stopped = recipe.patience is not None and state.waited >= recipe.patience
        if recipe.plateau and state.waited % recipe.plateau.patience == 0:
            for group in optimizer.param_groups:
                group["lr"] *= recipe.plateau.factor
        return False

    def _totals(self, trainer: Trainer) -> list[float]:
        totals = trainer.strategy.reduce(self._sums.clone(), reduce_op="sum").tolist()
        if not math.isfinite(totals[0]):
            raise self._diverged()
        return list(totals)

    def _diverged(self) -> HypnotorchError:
        last = self.folder / LAST
        kept = f" The last good checkpoint is {last}." if last.exists() else ""
        return HypnotorchError(
            f"The loss became NaN or infinite in pass {self.state.passes + 1} of '{self.phase}'."
            f"{kept} Lower the learning rate, set trainer.gradient_clip_val, or use "
            "trainer.precision=32-true."
        )
