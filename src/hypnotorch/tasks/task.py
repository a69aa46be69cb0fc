"""What the tasks trained by gradient descent share: logging, the optimiser and the scores."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hypnotorch.data.datamodule import HeldOut
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.samplers import BatchSampler
from hypnotorch.data.windows import Windows
from hypnotorch.evaluation.agreement import HEADLINE
from hypnotorch.evaluation.metrics import PooledScores
from hypnotorch.evaluation.results import Results
from hypnotorch.models import Network
from hypnotorch.tasks import norms, schedules
from hypnotorch.tasks.recipes import Recipe

Batch = tuple[Tensor, Tensor]


class Phase(Protocol):
    """All that the code which runs a list of phases knows of one."""

    def to_train(self) -> list["Task"]:
        """Return what is trained pass by pass, on every device."""

    def finish(self, results: Results, device: torch.device) -> Network:
        """On one device: add its own scores and figures, and return the model that it exports."""


class Task(LightningModule):
    """Logs `train/loss` by step, and `val/*` and `test/*` pooled over a whole split."""

    phase: str  # its name in the history and the trackers
    windows: Windows
    sampler: BatchSampler
    curves: Sequence[str] = ("loss", "macro_f1", "kappa")  # what the report plots for each pass
    stages = False  # whether it trains the network's own classifier
    competes = False  # whether the weights that it starts with can be kept as the best
    earlier_phases: tuple["Task", ...] = ()

    def __init__(
        self, network: Network, recipe: Recipe, data: PreparedData, classes: Sequence[str]
    ) -> None:
        super().__init__()
        self.network, self.data = network, data
        self.recipe: Any = recipe
        self.scores = PooledScores(classes)
        self._sums: dict[str, Tensor] = {}
        self._idle: list[nn.Parameter] = []

    @abstractmethod
    def held_out(self, part: str) -> HeldOut:
        """Return the batches of "val" or "test"."""

    @abstractmethod
    def score(self, batch: Any) -> None:
        """Add a held-out batch, which may be empty, to `self.scores`."""

    def network_parameters(self) -> list[nn.Parameter]:
        """Those that the loss reaches. The network's others are frozen during this task."""
        return self.network.trained_parameters()

    def trained_parameters(self) -> list[nn.Parameter]:
        own = [p for name, p in self.named_parameters() if not name.startswith("network.")]
        return [*self.network_parameters(), *own]

    def to_train(self) -> list["Task"]:
        return [self]

    def finish(self, results: Results, device: torch.device) -> Network:
        return self.network

    def track(self, name: str, mean: Tensor, count: Tensor | int) -> None:
        """Log a step's mean over `count` items, and add it to the pass's."""
        mean = mean.detach().float()
        # A value for the bar is fetched at every step, which makes a GPU wait.
        shown = name == "loss" and bool(self._trainer and self.trainer.progress_bar_callback)
        self.log(f"train/{name}", mean, on_step=True, on_epoch=False, prog_bar=shown)
        count = count.float() if isinstance(count, Tensor) else torch.full_like(mean, count)
        self._sums[name] = self._sums.get(name, 0) + torch.stack([mean * count, count])

    def pass_means(self) -> dict[str, float]:
        """Return what was tracked in this pass so far. Every rank must ask at the same step."""
        reduce = self.trainer.strategy.reduce
        totals = {n: reduce(s.clone(), reduce_op="sum").tolist() for n, s in self._sums.items()}
        return {name: total / count for name, (total, count) in totals.items()}

    def setup(self, stage: str) -> None:
        if stage == "fit":  # DDP would wait for the gradients of what the loss does not reach.
            trained = set(self.train().trained_parameters())
            self._idle = [p for p in self.parameters() if p.requires_grad and p not in trained]
            for parameter in self._idle:
                parameter.requires_grad_(False)

    def teardown(self, stage: str) -> None:
        while self._idle:
            self._idle.pop().requires_grad_(True)

    def on_train_start(self) -> None:
        schedules.check(self.recipe, self.trainer)

    def on_train_epoch_start(self) -> None:
        self._sums = {}

    def on_validation_epoch_start(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self.settle()
        self.scores.reset()

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self.score(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._step_on_plateau()

    def on_train_end(self) -> None:
        self.settle()

    def on_test_epoch_start(self) -> None:
        self.scores.reset()

    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self.score(batch)

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def settle(self) -> None:
        """Make the network ready to score, if the recipe asks for that."""
        if self.recipe.reestimate_norms:
            norms.reestimate(self, norms.fixed_sample(self.windows, self.sampler))

    def configure_optimizers(self) -> Any:
        recipe = self.recipe
        slow = set(self.network.encoder_parameters() if recipe.encoder_lr is not None else ())
        groups: dict[tuple[bool, bool], dict[str, Any]] = {}
        for parameter in self.trained_parameters():
            decays = parameter.ndim > 1  # Biases, norms and cut-off frequencies do not.
            group = groups.setdefault((parameter in slow, decays), {"params": []})
            group["params"].append(parameter)
            if not decays:
                group["weight_decay"] = 0.0
            if parameter in slow:
                group["lr"] = recipe.encoder_lr
        # Lightning cannot clip for a fused optimiser under mixed precision.
        quick = self.device.type == "cpu" and self.trainer.precision == "32-true"
        extra = {"fused": True} if quick and schedules.left_open(recipe.optimizer, "fused") else {}
        # The main rate comes first, because that is the one that is logged.
        optimizer = recipe.optimizer([groups[key] for key in sorted(groups)], **extra)
        if recipe.scheduler is None:
            return optimizer
        schedule = {
            "scheduler": schedules.make(recipe, optimizer, self.trainer),
            "interval": recipe.scheduler_interval,
            "reduce_on_plateau": False,  # see `_step_on_plateau`
        }
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if gradient_clip_val is None:
            gradient_clip_val = self.recipe.gradient_clip
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def _step_on_plateau(self) -> None:
        """Lightning would step it after the pass's checkpoint, and a resumed run would differ."""
        score = self.scores.compute()[self.recipe.monitor]
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, ReduceLROnPlateau) and score is not None:
                config.scheduler.step(score)

    def _log_scores(self, part: str) -> None:
        scores = self.scores.compute()
        for name in ("loss", *HEADLINE):
            value = math.nan if scores[name] is None else scores[name]
            self.log(f"{part}/{name}", value, sync_dist=True, prog_bar=name in ("loss", "kappa"))
