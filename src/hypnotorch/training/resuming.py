"""The callbacks with which a resumed run ends exactly as an unbroken one does.

Lightning's `ModelCheckpoint` keeps the best weights in another file than the last state, so a
kill can part the two. It also forgets that training had stopped, and it saves no random state.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, Timer
from torch import Tensor
from typing_extensions import override

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.evaluation.scores import monitor_mode
from hypnotorch.naming import option
from hypnotorch.tasks.checkpoints import read_checkpoint
from hypnotorch.tasks.optimizers import plateau_schedulers
from hypnotorch.tasks.pretext import seed_device
from hypnotorch.tasks.recipes import Recipe
from hypnotorch.training.checkpoints import AtomicCheckpointIO, snapshot
from hypnotorch.training.history import PassHistory, Row

log = logging.getLogger(__name__)

_CHECK_EVERY = 50  # steps; looking at the loss makes a GPU wait


@dataclass
class PhaseState:
    """How far a phase has come. Checkpoints hold these fields by name."""

    passes: int = 0
    waited: int = 0  # validations since the best
    stopped: bool = False
    best_score: float | None = None  # signed so that higher is better
    best_weights: dict[str, Tensor] | None = None


class ResumableCheckpoint(Checkpoint):
    """Saves best.ckpt and last.ckpt, and leaves the module with its best weights.

    It runs after the user's callbacks, so that a checkpoint holds what they made of the pass.

    Args:
        seed: The seed from which each pass gets one of its own.
        rows: The history of the run so far, to which each pass adds a row.
        on_pass: Called with each new row, once it is saved.
    """

    def __init__(
        self,
        recipe: Recipe,
        seed: int,
        io: AtomicCheckpointIO,
        rows: list[Row],
        on_pass: Callable[[Row], None],
    ) -> None:
        self.recipe, self.seed, self.io, self.rows, self.on_pass = recipe, seed, io, rows, on_pass
        self.monitor, self.mode = f"val/{recipe.monitor}", monitor_mode(recipe.monitor)
        self.state, self.history = PhaseState(), PassHistory()
        self._improved, self._steps = False, 0
        self._validated: dict[str, Tensor] = {}
        self._saved_digest: float | None = None

    @property
    def best(self) -> float | None:
        """The best value of the monitored score."""
        score = self.state.best_score
        return -score if score is not None and self.mode == "min" else score

    @override
    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self.state))

    @override
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = PhaseState(**state_dict)

    @override
    def on_save_checkpoint(self, trainer: Any, _: LightningModule, checkpoint: Row) -> None:
        checkpoint |= {"history": list(self.rows), "batch_size": trainer.datamodule.batch_size}

    @override
    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        for scheduler in plateau_schedulers(trainer):
            if self.best is not None and not scheduler.last_epoch:  # It has missed validations.
                scheduler.best = self.best
                scheduler.num_bad_epochs = self.state.waited % (scheduler.patience + 1)

    @override
    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._improved, self._steps = False, 0
        entropy = [self.seed, self.state.passes, trainer.global_rank]
        seed_device(module.device, int(np.random.SeedSequence(entropy).generate_state(1)[0]))

    @override
    def on_train_batch_end(self, trainer: Trainer, _: Any, __: Any, ___: Any, index: int) -> None:
        self._steps = index + 1
        if self._steps % _CHECK_EVERY == 0:
            self._check_finite(self.history.means(trainer).get("loss", 0.0))

    @override
    def on_validation_batch_end(
        self, _: Any, module: Any, __: Any, ___: Any, index: int, dataloader_idx: int = 0
    ) -> None:
        if index == 0:  # By its end, a callback that averages weights has swapped these out.
            self._validated = {name: snapshot(w) for name, w in module.state_dict().items()}

    @override
    def on_validation_end(self, trainer: Trainer, _: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        if self.monitor not in trainer.callback_metrics:
            raise HypnotorchError(
                f"The module logs no {self.monitor}, which is to choose the best pass. It logs "
                f"{listing(trainer.callback_metrics)}. Log it, or set another {option('monitor')}."
            )
        value = trainer.strategy.broadcast(float(trainer.callback_metrics[self.monitor]))
        score = -math.inf if math.isnan(value) else -value if self.mode == "min" else value
        state = self.state
        state.waited += 1
        if state.best_score is None or score > state.best_score:
            state.best_score, state.waited, state.best_weights = score, 0, self._validated
            self._improved = True
            if math.isfinite(_weights_digest(trainer.lightning_module)):
                trainer.save_checkpoint(self.io.best, weights_only=True)

    @override
    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        state, self._saved_digest = self.state, _weights_digest(module)
        is_best = self._improved or state.best_weights is None
        row = self.history.row(trainer, self.recipe.phase, state.passes + 1, is_best)
        self._check_finite(row.get("train_loss", 0.0), self._saved_digest)
        state.passes += 1
        state.stopped = _is_finished(trainer, state.passes)
        self.rows.append(row)
        if state.best_weights is None:  # Without validation, the last weights are the best.
            trainer.save_checkpoint(self.io.best, weights_only=True)
        if self._steps >= trainer.num_training_batches:  # A pass cut short is repeated on resuming.
            trainer.save_checkpoint(self.io.last, weights_only=False)
        self.on_pass(row)

    @override
    def on_train_end(self, _: Trainer, module: LightningModule) -> None:
        # A callback that puts in weights of its own, as averaging does, has the last word.
        if self._saved_digest not in (None, _weights_digest(module)):
            self.state.best_weights = None

    @override
    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        state, final = self.state, [self.recipe.phase, self.state.passes]
        if self._saved_digest is None:  # It had no pass left to train.
            saved = read_checkpoint(self.io.best) if self.io.best.exists() else {}
            if saved.get("final") == final:
                module.load_state_dict(saved["state_dict"])
                return
            module.reestimate_batch_norms()
        if state.stopped and state.passes < self.recipe.max_epochs:
            log.info(f"Stopped early, {state.waited} validations after the best.")
        if state.best_weights:
            module.load_state_dict(state.best_weights)
            if not any(row["best"] for row in self.rows if row["phase"] == self.recipe.phase):
                log.info("No pass beat the starting weights on validation, so those are kept.")
        self.io.flush()  # The final weights must not reach the disk before their last.ckpt.
        trainer.save_checkpoint(self.io.best, weights_only=True, storage_options={"final": final})
        self.io.flush()

    @override
    def on_exception(self, *_: Any) -> None:
        self.io.flush()

    def _check_finite(self, *values: float) -> None:
        if all(map(math.isfinite, values)):
            return
        self.io.flush()
        kept = f" The last good checkpoint is {self.io.last}." if self.io.last.exists() else ""
        raise HypnotorchError(
            f"The loss became NaN or infinite in pass {self.state.passes + 1} of "
            f"'{self.recipe.phase}'.{kept} Lower the learning rate, set "
            f"{option('gradient_clip_val')}, or use {option('precision', '32-true')}."
        )


class Patience(EarlyStopping):
    """Lightning's early stopping, which also counts the validation of the starting weights."""

    def __init__(self, checkpoint: ResumableCheckpoint, patience: int) -> None:
        super().__init__(
            checkpoint.monitor,
            patience=patience,
            mode=checkpoint.mode,
            strict=False,
            check_finite=False,
            check_on_train_epoch_end=False,
        )
        self.checkpoint = checkpoint

    @override
    def on_train_start(self, *_: Any) -> None:
        if (best := self.checkpoint.best) is not None:
            self.best_score, self.wait_count = torch.tensor(best), self.checkpoint.state.waited


def _weights_digest(module: LightningModule) -> float:
    """Return a number that changes with the weights, and is finite if they all are."""
    return float(torch.stack([p.detach().abs().sum() for p in module.parameters()]).sum())


def _is_finished(trainer: Any, passes: int) -> bool:
    """Whether the phase has stopped. One that only ran out of time can be resumed."""
    may_stop = passes >= (trainer.min_epochs or 0)
    may_stop &= trainer.global_step >= (trainer.min_steps or 0)
    timers = [callback for callback in trainer.callbacks if isinstance(callback, Timer)]
    out_of_time = any((timer.time_remaining() or 1) < 0 for timer in timers)
    return bool(trainer.should_stop and may_stop and not out_of_time)
