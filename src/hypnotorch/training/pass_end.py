"""What happens at the end of each pass: the best weights, the plateau rule, stopping and saving.

These are one callback, so that their order is fixed and a checkpoint holds a consistent state of
them all. Lightning's own callbacks save before a plateau scheduler steps, and forget that they
stopped.
"""

import logging
import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from typing_extensions import override

from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.scores import HEADLINE
from hypnotorch.tasks.task import Task
from hypnotorch.training.checkpoints import AtomicCheckpointIO, load_checkpoint, save_checkpoint

log = logging.getLogger(__name__)

Row = dict[str, Any]  # of history.csv

_CHECK_EVERY = 50  # steps; looking at the loss makes a GPU wait


@dataclass
class PhaseState:
    """How far a phase has come. Checkpoints hold these fields by name."""

    passes: int = 0
    waited: int = 0  # validations since the best
    stopped: bool = False
    best_score: float | None = None  # signed so that higher is better
    best_weights: dict[str, Tensor] | None = None


class PassEndCallback(Checkpoint):
    """The callback that chooses the best pass, and then saves it.

    It runs after the user's callbacks, so that a checkpoint holds what they made of the pass.

    Args:
        history: The rows of the run so far, to which each pass adds one.
        on_pass: Called with each new row.
    """

    def __init__(
        self,
        task: Task,
        history: list[Row],
        checkpoints: AtomicCheckpointIO,
        on_pass: Callable[[Row], None],
    ) -> None:
        self.task, self.history, self.checkpoints = task, history, checkpoints
        self.folder, self.on_pass = checkpoints.folder, on_pass
        self.state = PhaseState()
        self._plateaus: list[ReduceLROnPlateau] = []
        self._validated: Row = {}  # in the pass under way
        self._saved_digest: float | None = None

    @property
    @override
    def state_key(self) -> str:
        return "Supervisor"  # as every released checkpoint has it

    @property
    def finished(self) -> bool:
        """Whether the phase has no pass left to train."""
        return self.state.stopped or self.state.passes >= self.task.recipe.max_epochs

    @override
    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.state))

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = PhaseState(**state_dict)

    @override
    def on_save_checkpoint(self, _: Trainer, __: LightningModule, checkpoint: Row) -> None:
        checkpoint["history"] = list(self.history)

    @override
    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        for config in trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, ReduceLROnPlateau):
                config.frequency = sys.maxsize  # Lightning would step it after the checkpoint.
                self._plateaus.append(config.scheduler)
        if self.task.recipe.plateau:
            self._plateaus.append(self._plateau_rule(trainer.optimizers[0]))

    @override
    def on_train_epoch_start(self, trainer: Trainer, _: LightningModule) -> None:
        self._validated, self._steps = {}, 0
        self._rate, self._began = trainer.optimizers[0].param_groups[0]["lr"], time.perf_counter()

    @override
    def on_train_batch_end(self, _: Any, __: Any, ___: Any, ____: Any, index: int) -> None:
        self._steps = index + 1
        if self._steps % _CHECK_EVERY == 0:
            self._check_finite(self.task.pass_means()["loss"])

    @override
    def on_validation_batch_end(
        self, trainer: Trainer, _: Any, __: Any, ___: Any, index: int, dataloader_idx: int = 0
    ) -> None:
        # By the next hook, a callback that averages weights has swapped the validated ones out.
        if not trainer.sanity_checking and index + 1 == trainer.num_val_batches[0]:
            scores = self.task.scores.compute()
            is_best = self._keep_if_best(scores[self.task.recipe.monitor])
            self._validated |= {f"val_{name}": scores[name] for name in ("loss", *HEADLINE)}
            self._validated["best"] = is_best or self._validated.get("best", False)
            trainer.should_stop |= self.state.stopped

    @override
    def on_train_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        means, self._saved_digest = self.task.pass_means(), self._weights_digest()
        self._check_finite(means.get("loss", 0.0), self._saved_digest)
        self.state.passes += 1
        self.state.stopped = _stops_for_good(trainer, self.state.passes)
        is_best = self._validated.pop("best", self.state.best_weights is None)
        row = {"phase": self.task.phase, "epoch": self.state.passes}
        row |= {f"train_{name}": mean for name, mean in means.items()} | self._validated
        seconds = round(time.perf_counter() - self._began, 3)
        self.history.append(row | {"lr": self._rate, "best": is_best, "seconds": seconds})
        if is_best and trainer.is_global_zero:
            best = self._weights_only(self.state.best_weights or self.task.state_dict())
            self.checkpoints.save_checkpoint(best, self.folder.best_checkpoint)
        if self._steps >= trainer.num_training_batches:  # A pass cut short is repeated on resuming.
            trainer.save_checkpoint(self.folder.last_checkpoint, weights_only=False)
        self.on_pass(self.history[-1])

    @override
    def on_train_end(self, *_: Any) -> None:
        # A callback that puts in weights of its own, as averaging does, has the last word.
        if self._saved_digest not in (None, self._weights_digest()):
            self.state.best_weights = None

    def end_phase(self, writes: bool) -> None:
        """Put the best weights back into the task, and if this rank `writes`, save them."""
        state, task = self.state, self.task
        if state.stopped and state.passes < task.recipe.max_epochs:
            log.info(f"Stopped early, {state.waited} validations after the best.")
        if state.best_weights:
            task.load_state_dict(state.best_weights)
            if not any(row["best"] for row in self.history if row["phase"] == task.phase):
                log.info("No pass beat the starting weights on validation, so those are kept.")
        if writes and self.checkpoints.enabled:
            final = self._weights_only(task.state_dict()) | {"final": [task.phase, state.passes]}
            save_checkpoint(final, self.folder.best_checkpoint)

    def restore_ended_phase(self) -> bool:
        """Load the weights that `end_phase` saved for this pass, and return whether it did."""
        path = self.folder.best_checkpoint
        best = load_checkpoint(path) if path.exists() else {}
        has_ended = best.get("final") == [self.task.phase, self.state.passes]
        if has_ended:
            self.task.load_state_dict(best["state_dict"])
        return has_ended

    def _keep_if_best(self, value: float | None) -> bool:
        """Act on the recipe's `monitor` score, and return whether it is the best so far."""
        recipe, state = self.task.recipe, self.state
        sign = -1 if recipe.monitor == "loss" else 1
        score = -math.inf if value is None else sign * value
        for scheduler in self._plateaus:
            scheduler.step(sign * score)
        if state.best_score is None or score > state.best_score:
            state.best_score, state.waited = score, 0
            weights = self.task.state_dict()
            state.best_weights = {name: w.detach().cpu().clone() for name, w in weights.items()}
            return True
        state.waited += 1
        state.stopped = recipe.patience is not None and state.waited >= recipe.patience
        return False

    def _plateau_rule(self, optimizer: Any) -> ReduceLROnPlateau:
        """Return the scheduler that the recipe's `plateau` stands for, in the phase's state."""
        plateau, lower_is_better = self.task.recipe.plateau, self.task.recipe.monitor == "loss"
        scheduler = ReduceLROnPlateau(
            optimizer,
            mode="min" if lower_is_better else "max",
            factor=plateau.factor,
            patience=plateau.patience - 1,  # torch acts on the first validation past its patience
            threshold=0,
            eps=0,
        )
        if (best := self.state.best_score) is not None:
            scheduler.best = -best if lower_is_better else best
            scheduler.num_bad_epochs = self.state.waited % plateau.patience
        return scheduler

    def _weights_only(self, weights: dict[str, Any]) -> dict[str, Any]:
        return {"state_dict": weights, **self.task.checkpoint_keys()}

    def _weights_digest(self) -> float:
        """Return a number that changes with the weights, and is finite if they all are."""
        return float(torch.stack([p.detach().abs().sum() for p in self.task.parameters()]).sum())

    def _check_finite(self, *values: float) -> None:
        if all(map(math.isfinite, values)):
            return
        self.checkpoints.flush()
        last = self.folder.last_checkpoint
        kept = f" The last good checkpoint is {last}." if last.exists() else ""
        raise HypnotorchError(
            f"The loss became NaN or infinite in pass {self.state.passes + 1} of "
            f"'{self.task.phase}'.{kept} Lower the learning rate, set trainer.gradient_clip_val, "
            "or use trainer.precision=32-true."
        )


def _stops_for_good(trainer: Trainer, passes: int) -> bool:
    """Whether the phase is over. One that only ran out of time can be resumed."""
    may_stop = passes >= (trainer.min_epochs or 0)
    may_stop &= trainer.global_step >= (trainer.min_steps or 0)
    timers = [c for c in trainer.callbacks if isinstance(c, Timer)]  # type: ignore[attr-defined]
    out_of_time = any((timer.time_remaining() or 1) < 0 for timer in timers)
    return trainer.should_stop and may_stop and not out_of_time
