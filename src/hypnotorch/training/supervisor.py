"""What happens around each pass over the data.

Seeding, the best weights, the plateau rule and early stopping are one callback, so that their
order is fixed and one checkpoint holds a consistent state of them all. Lightning's own callbacks
save before a plateau scheduler steps, and forget that they stopped.
"""

import math
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer
from torch import Tensor

from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.agreement import HEADLINE
from hypnotorch.tasks.task import Task
from hypnotorch.training.checkpoints import Checkpoints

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
    """Runs before the user's callbacks, so it sees the weights that were validated."""

    def __init__(self, task: Task, history: list[Row], checkpoints: Checkpoints) -> None:
        self.task, self.history, self.checkpoints = task, history, checkpoints
        self.state = PhaseState()
        self.row: Row = {}  # of the pass under way
        self._on_sigterm = signal.getsignal(signal.SIGTERM)

    @property
    def finished(self) -> bool:
        return self.state.stopped or self.state.passes >= self.task.recipe.max_epochs

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.state))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = PhaseState(**state_dict)

    def on_save_checkpoint(self, _: Trainer, __: LightningModule, checkpoint: Row) -> None:
        checkpoint.update(phase=self.task.phase, history=list(self.history))

    def on_train_start(self, *_: Any) -> None:
        # Lightning's handler talks to the other ranks from inside the signal, and can hang.
        if threading.current_thread() is threading.main_thread() and self._on_sigterm is not None:
            signal.signal(signal.SIGTERM, self._on_sigterm)

    def on_train_epoch_start(self, trainer: Trainer, _: LightningModule) -> None:
        # Seeding each pass afresh makes a resumed run draw the same dropout masks.
        entropy = [self.task.sampler.seed, self.state.passes, trainer.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))
        self.row, self._rate = {}, trainer.optimizers[0].param_groups[0]["lr"]
        self._began = time.perf_counter()

    def on_train_batch_end(self, _: Any, __: Any, ___: Any, ____: Any, index: int) -> None:
        if index % _CHECK_EVERY == _CHECK_EVERY - 1:
            self._check(self.task.pass_means()["loss"])

    def on_validation_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        scores = self.task.scores.compute()
        best = self._judge(scores[self.task.recipe.monitor], trainer)
        self.row |= {f"val_{name}": scores[name] for name in ("loss", *HEADLINE)}
        self.row["best"] = best or self.row.get("best", False)
        trainer.should_stop |= self.state.stopped

    def on_train_epoch_end(self, *_: Any) -> None:
        means = self.task.pass_means()
        self._check(means.get("loss", 0.0), self.weights_digest())
        self.state.passes += 1
        row = {"phase": self.task.phase, "epoch": self.state.passes}
        row |= {f"train_{name}": mean for name, mean in means.items()} | self.row
        best = row.pop("best", self.state.best_weights is None)
        row |= {"lr": self._rate, "best": best}
        self.history.append(row | {"seconds": round(time.perf_counter() - self._began, 3)})

    def weights_digest(self) -> float:
        """A number that changes with the weights, and is finite if they all are."""
        return float(torch.stack([p.detach().abs().sum() for p in self.task.parameters()]).sum())

    def _judge(self, value: float | None, trainer: Trainer) -> bool:
        """Act on the validation score, and return whether it is the best so far."""
        recipe, state = self.task.recipe, self.state
        score = -math.inf
        if value is not None:
            score = -value if recipe.monitor == "loss" else value
        if state.best_score is None or score > state.best_score:
            state.best_score, state.waited = score, 0
            weights = self.task.state_dict()
            state.best_weights = {name: w.detach().cpu().clone() for name, w in weights.items()}
            return True
        state.waited += 1
        state.stopped = recipe.patience is not None and state.waited >= recipe.patience
        if recipe.plateau and state.waited % recipe.plateau.patience == 0:
            for group in trainer.optimizers[0].param_groups:
                group["lr"] *= recipe.plateau.factor
        return False

    def _check(self, *values: float) -> None:
        if all(map(math.isfinite, values)):
            return
        self.checkpoints.flush()
        last = self.checkpoints.last
        kept = f" The last good checkpoint is {last}." if last.exists() else ""
        raise HypnotorchError(
            f"The loss became NaN or infinite in pass {self.state.passes + 1} of "
            f"'{self.task.phase}'.{kept} Lower the learning rate, set trainer.gradient_clip_val, "
            "or use trainer.precision=32-true."
        )


class Saver(Checkpoint):
    """Runs after the user's callbacks, so the checkpoint holds what they made of the pass."""

    def __init__(self, supervisor: Supervisor, on_pass: Callable[[Row], None]) -> None:
        self.supervisor, self.on_pass = supervisor, on_pass
        self._digest: float | None = None
        self._steps = 0  # in the pass under way

    def on_train_batch_end(self, _: Any, __: Any, ___: Any, ____: Any, index: int) -> None:
        self._steps = index + 1

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        state, checkpoints = self.supervisor.state, self.supervisor.checkpoints
        may_stop = state.passes >= (trainer.min_epochs or 0)
        may_stop &= trainer.global_step >= (trainer.min_steps or 0)
        timers = [c for c in trainer.callbacks if isinstance(c, Timer)]  # type: ignore[attr-defined]
        out_of_time = any((timer.time_remaining() or 1) < 0 for timer in timers)
        state.stopped = trainer.should_stop and may_stop and not out_of_time
        row = self.supervisor.history[-1]
        if row["best"] and trainer.is_global_zero:
            weights = state.best_weights or task.state_dict()
            checkpoints.save_checkpoint({"state_dict": weights}, checkpoints.best)
        if self._steps >= trainer.num_training_batches:  # A pass cut short is repeated on resuming.
            trainer.save_checkpoint(checkpoints.last, weights_only=False)
        self._digest = self.supervisor.weights_digest()
        self.on_pass(row)

    def on_train_end(self, *_: Any) -> None:
        # A callback that puts in weights of its own, as averaging does, has the last word.
        if self._digest not in (None, self.supervisor.weights_digest()):
            self.supervisor.state.best_weights = None
