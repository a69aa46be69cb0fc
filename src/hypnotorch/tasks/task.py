"""What the tasks trained by gradient descent share: logging, the optimiser and the scores."""

import logging
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.hooks import RemovableHandle
from typing_extensions import override

import hypnotorch
from hypnotorch.data.datamodule import HeldOutBatches
from hypnotorch.data.datasets import EpochDataset
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.samplers import BatchSampler
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.evaluation.metrics import PooledScores
from hypnotorch.evaluation.scores import HEADLINE
from hypnotorch.networks import Network
from hypnotorch.runs.results import Results
from hypnotorch.tasks import batch_norms, schedules
from hypnotorch.tasks.phase import Phase
from hypnotorch.tasks.precision import keep_recurrent_layers_exact
from hypnotorch.tasks.recipes import Recipe

log = logging.getLogger(__name__)

CHECKPOINT_VERSION = 3  # docs/architecture.md says how the versions differ.

Batch = tuple[Tensor, Tensor]


class Task(Phase, LightningModule):
    """A phase that a Trainer fits. It logs `train/loss`, and `val/*` and `test/*` of a split."""

    phase: str  # its name in the history and the trackers
    windows: EpochDataset
    sampler: BatchSampler
    curves: Sequence[str] = ("loss", "macro_f1", "kappa")  # what the report plots for each pass
    trains_classifier = False
    validates_before_training = False  # so that its starting weights can be kept as the best
    earlier_phases: tuple["Task", ...] = ()
    job: str | None = None  # the run's config as JSON, which its checkpoints carry

    def __init__(
        self, network: Network, recipe: Recipe, data: PreparedData, classes: Sequence[str]
    ) -> None:
        super().__init__()
        self.network, self.data = network, data
        self.recipe: Any = recipe
        self.scores = PooledScores(classes)
        self._sums: dict[str, Tensor] = {}
        self._frozen: list[nn.Parameter] = []
        self._hooks: list[RemovableHandle] = []

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, **options: Any
    ) -> Self:
        """Return the task of `hypnotorch.build(checkpoint=...)`, which needs the run's data."""
        if unused := options.keys() - {"weights_only"}:
            raise HypnotorchError(f"load_from_checkpoint cannot take {listing(sorted(unused))}.")
        task: Any = hypnotorch.build(checkpoint=checkpoint_path)[0]
        return task.to(map_location or "cpu")

    @property
    def lr(self) -> float | None:
        """The learning rate that the optimiser starts with. Lightning's Tuner sets it."""
        return self.recipe.optimizer.keywords.get("lr")

    @lr.setter
    def lr(self, rate: float) -> None:
        log.info(f"The learning rate of '{self.phase}' is now {rate:.3g}.")
        optimizer = partial(self.recipe.optimizer, lr=rate)
        self.recipe = self.recipe.model_copy(update={"optimizer": optimizer})

    @property
    def batch_size(self) -> int:
        """The samples in a training batch on one device. Lightning's Tuner sets it."""
        return self.sampler.batch_size

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        if size != self.batch_size:
            log.info(f"The batch size of '{self.phase}' is now {size}.")
        self.sampler = replace(self.sampler, batch_size=size)

    @abstractmethod
    def held_out(self, part: str) -> HeldOutBatches:
        """Return the batches of "val" or "test"."""

    @abstractmethod
    def score(self, batch: Any) -> None:
        """Add a held-out batch, which may be empty, to `self.scores`."""

    def network_parameters(self) -> list[nn.Parameter]:
        """Return the network's parameters that the loss reaches. The others are frozen."""
        return self.network.trained_parameters()

    def trained_parameters(self) -> list[nn.Parameter]:
        """Return the network's trained parameters, and those of the task's own head."""
        own = [p for name, p in self.named_parameters() if not name.startswith("network.")]
        return [*self.network_parameters(), *own]

    @override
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

    @override
    def setup(self, stage: str) -> None:
        if self._trainer and self.trainer.precision == "bf16-mixed":
            self._hooks = self._hooks or keep_recurrent_layers_exact(self)
        if stage == "fit":  # DDP would wait for the gradients of what the loss does not reach.
            trained = set(self.train().trained_parameters())
            self._frozen = [p for p in self.parameters() if p.requires_grad and p not in trained]
            for parameter in self._frozen:
                parameter.requires_grad_(False)

    @override
    def teardown(self, stage: str) -> None:
        while self._hooks:
            self._hooks.pop().remove()
        while self._frozen:
            self._frozen.pop().requires_grad_(True)

    @override
    def on_train_start(self) -> None:
        schedules.check_scheduler(self.recipe, self.trainer)

    @override
    def on_train_epoch_start(self) -> None:
        self._sums = {}

    @override
    def on_validation_epoch_start(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self.reestimate_batch_norms()
        self.scores.reset()

    @override
    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        self.score(batch)

    @override
    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    @override
    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = CHECKPOINT_VERSION
        checkpoint.update(self.checkpoint_keys(), batch_size=self.batch_size)

    def checkpoint_keys(self) -> dict[str, Any]:
        """Return what a checkpoint needs beside the weights for this task to be built again."""
        return {"phase": self.phase, "job": self.job, "split": self.data.split._asdict()}

    @override
    def on_train_end(self) -> None:
        self.reestimate_batch_norms()

    @override
    def on_test_epoch_start(self) -> None:
        self.scores.reset()

    @override
    def test_step(self, batch: Any, batch_idx: int = 0) -> None:
        self.score(batch)

    @override
    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def reestimate_batch_norms(self) -> None:
        """Estimate the batch norms again with dropout off, if the recipe asks for that."""
        if self.recipe.reestimate_norms:
            batch_norms.reestimate(self, batch_norms.fixed_sample(self.windows, self.sampler))

    @override
    def configure_optimizers(self) -> Any:
        recipe = self.recipe
        encoder = set(self.network.encoder_parameters() if recipe.encoder_lr is not None else ())
        groups: dict[tuple[bool, bool], dict[str, Any]] = {}
        for parameter in self.trained_parameters():
            decays = parameter.ndim > 1  # Biases, norms and cut-off frequencies do not.
            group = groups.setdefault((parameter in encoder, decays), {"params": []})
            group["params"].append(parameter)
            if not decays:
                group["weight_decay"] = 0.0
            if parameter in encoder:
                group["lr"] = recipe.encoder_lr
        # Lightning cannot clip for a fused optimiser under mixed precision.
        can_fuse = self.device.type == "cpu" and self.trainer.precision == "32-true"
        extra = (
            {"fused": True} if can_fuse and schedules.is_unset(recipe.optimizer, "fused") else {}
        )
        # The main rate comes first, because that is the one that is logged.
        optimizer = recipe.optimizer([groups[key] for key in sorted(groups)], **extra)
        if recipe.scheduler is None:
            return optimizer
        scheduler = schedules.make_scheduler(recipe, optimizer, self.trainer)
        schedule = {"scheduler": scheduler, "interval": recipe.scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule |= {"monitor": f"val/{recipe.monitor}", "strict": False}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    @override
    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if gradient_clip_val is None:
            gradient_clip_val = self.recipe.gradient_clip
        self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def _log_scores(self, part: str) -> None:
        scores = self.scores.compute()
        for name in ("loss", *HEADLINE):
            value = math.nan if scores[name] is None else scores[name]
            self.log(f"{part}/{name}", value, sync_dist=True, prog_bar=name in ("loss", "kappa"))
