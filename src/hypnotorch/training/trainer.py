"""The Trainers of a run: our defaults, the user's arguments, and the callbacks of both."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import (
    BatchSizeFinder,
    Checkpoint,
    LearningRateFinder,
    ModelCheckpoint,
    ProgressBar,
)
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.strategies import (
    DDPStrategy,
    DeepSpeedStrategy,
    SingleDeviceStrategy,
    StrategyRegistry,
)
from torch import distributed

from hypnotorch.compat.checkpoints import DATA, upgrade_checkpoint
from hypnotorch.data.samplers import derive_seed
from hypnotorch.errors import HypnotorchError
from hypnotorch.naming import option
from hypnotorch.runs.folder import RunFolder
from hypnotorch.tasks.checkpoints import read_checkpoint
from hypnotorch.tasks.recipes import Recipe
from hypnotorch.tracking.tracker import NoTracker, Tracker
from hypnotorch.training import launchers, lightning_errors, ranks
from hypnotorch.training.checkpoints import AtomicCheckpointIO
from hypnotorch.training.devices import Devices
from hypnotorch.training.history import Row, log_pass
from hypnotorch.training.phase import Phase
from hypnotorch.training.predictions import NightPredictions
from hypnotorch.training.progress import PassProgress
from hypnotorch.training.resuming import Patience, PhaseState, ResumableCheckpoint

log = logging.getLogger(__name__)

_DEFAULTS: dict[str, Any] = {
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,  # The tracker has the whole config.
    "num_sanity_val_steps": 0,
}
_OF_DEVICES = ("strategy", "plugins", "deterministic", "benchmark")  # which every Trainer gets
_POINTS_A_PASS = 10  # of `train/loss`, at least


class Trainers:
    """Makes the Trainers of one run. Every rank has them, and only the first rank writes.

    Args:
        arguments: Returns the user's arguments for a Trainer, with new objects each time.
    """

    def __init__(
        self, devices: Devices, folder: RunFolder, arguments: Callable[[], dict[str, Any]]
    ) -> None:
        self.devices, self.folder, self.arguments = devices, folder, arguments
        self.io, self.predictions = AtomicCheckpointIO(folder), NightPredictions()
        self.tracker: Tracker = NoTracker()
        self.history: list[Row] = []
        self._saved: dict[str, Any] | None = None  # the checkpoint that is resumed
        self._fitted: Trainer | None = None
        lightning_errors.hide_tips()
        launchers.check_count(devices.per_node, devices.num_nodes)
        self.io.enabled = (own := arguments()).get("enable_checkpointing", True)
        self._make(own, "")  # to fail early
        self.rank = launchers.global_rank(devices.per_node, devices.world_size)

    @contextmanager
    def running(self, job: str, tracker: Tracker, in_sweep: bool) -> Iterator[None]:
        """Run the block on every rank, logging to `tracker`."""
        self.tracker = tracker
        with ranks.all_ranks(self.devices, job, in_sweep), lightning_errors.explained():
            yield

    def remaining(self, phases: Sequence[Phase], resuming: bool) -> Iterator[Phase]:
        """Yield the phases to fit. A checkpoint holds all that those before its own have learnt."""
        if resuming and isinstance(phases[0].recipe, Recipe) and self.io.last.exists():
            self._saved = upgrade_checkpoint(read_checkpoint(self.io.last))
            self.history = self._saved["history"]
        for phase in phases:
            steps = self._steps_a_pass(phase)
            if self._saved is None or self._saved[DATA]["phase"] == phase.name:
                yield phase
                self._saved = None
            self.tracker.steps_before += steps * sum(
                row["phase"] == phase.name for row in self.history
            )

    @property
    def resume_from(self) -> Path | None:
        """The checkpoint from which the current phase is resumed, if it is."""
        return self.io.last if self._saved else None

    def for_fit(self, phase: Phase) -> Trainer:
        """Return the Trainer that fits a phase."""
        recipe, self._fitted = phase.recipe, None
        if not isinstance(recipe, Recipe):  # The user's limits and callbacks would spoil a probe.
            return self.plain("Embedding", max_epochs=1, limit_val_batches=0)
        seed = derive_seed(phase.data.seed, phase.name)
        saver = ResumableCheckpoint(
            recipe, seed, self.io, self.history, lambda row: self._publish(row, recipe)
        )
        arguments, state = self.arguments(), PhaseState()
        if self._saved:
            state = PhaseState(**self._saved["callbacks"][saver.state_key])
            log.info(f"Resuming after pass {state.passes} of '{phase.name}'.")
            # The checkpoint holds what a finder found, and another search would discard it.
            phase.data.batch_size = self._saved.get("batch_size", phase.data.batch_size)
            finders = BatchSizeFinder | LearningRateFinder
            arguments["callbacks"] = [
                c for c in arguments["callbacks"] if not isinstance(c, finders)
            ]
        if state.stopped or state.passes >= recipe.max_epochs:  # This only restores its weights.
            return self.plain(phase.name, max_epochs=state.passes, callbacks=[saver])
        every = min(max(self._steps_a_pass(phase) // _POINTS_A_PASS, 1), 50)
        arguments = {"log_every_n_steps": every} | arguments
        arguments |= {
            "max_epochs": recipe.max_epochs,
            "gradient_clip_val": recipe.gradient_clip or None,
        }
        stopping = [Patience(saver, recipe.patience)] if recipe.patience else []
        arguments["callbacks"] += [saver.history, *stopping, saver]
        if not phase.data.val_dataloader():
            arguments["limit_val_batches"] = 0
        self._fitted = self._make(arguments, phase.name)
        return self._fitted

    def for_test(self, phase: Phase) -> Trainer:
        """Return a Trainer with the user's callbacks, if possible the one that fitted the phase."""
        return self._fitted or self._make(self.arguments(), phase.name)

    def plain(self, name: str = "", **arguments: Any) -> Trainer:
        """Return a Trainer on the run's devices, without the user's callbacks and limits."""
        own = {key: value for key, value in self.arguments().items() if key in _OF_DEVICES}
        return self._make(own | {"logger": False} | arguments, name)

    def _make(self, arguments: dict[str, Any], name: str) -> Trainer:
        arguments = dict(arguments)
        callbacks: list[Callback] = [
            *arguments.pop("callbacks", []),
            ranks.KeepSigterm(),
            self.predictions,
        ]
        if any(isinstance(callback, ProgressBar) for callback in callbacks):
            arguments.setdefault("enable_progress_bar", True)
        if "enable_progress_bar" not in arguments:
            callbacks.insert(0, PassProgress(name))
        plugins = _listed(arguments.pop("plugins", None))
        if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
            plugins.append(launchers.environment(self.devices.world_size))
        if (loggers := arguments.get("logger", True)) is not False:
            loggers = [self.tracker, *_listed(None if loggers is True else loggers)]
        ours: dict[str, Any] = {
            **vars(self.devices),
            "strategy": _strategy(arguments.get("strategy"), self.devices),
            "callbacks": callbacks,
            "plugins": [*plugins, self.io],
            "logger": loggers,
            "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
            "default_root_dir": self.folder.path,
        }
        try:
            trainer = Trainer(**_DEFAULTS | arguments | ours)
        except (TypeError, ValueError, ImportError, MisconfigurationException) as error:
            raise HypnotorchError(f"The trainer settings are not possible: {error}") from error
        _check_strategy(trainer, self.devices)
        _keep_outputs_in(trainer, self.folder, name)
        return trainer

    def _publish(self, row: Row, recipe: Recipe) -> None:
        if self.rank == 0:
            log_pass(row, recipe.max_epochs)
            self.folder.write_history(self.history)
            self.tracker.log_pass(row, len(self.history))

    def _steps_a_pass(self, phase: Phase) -> int:
        return -(-len(phase.data.train_dataloader()) // self.devices.world_size)


def _keep_outputs_in(trainer: Any, folder: RunFolder, phase: str) -> None:
    """Give the user's checkpoint callbacks and profiler a place in the run's folder."""
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str(folder.checkpoints.absolute() / phase)
    if not isinstance(profiler := trainer.profiler, PassThroughProfiler):
        profiler.dirpath = profiler.dirpath or folder.profile
        profiler.filename = f"{profiler.filename}-{phase}" if profiler.filename else phase


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list) else [value]


def _strategy(given: Any, devices: Devices) -> Any:
    name = given or ("ddp" if devices.world_size > 1 else "auto")
    if isinstance(name, str) and name.startswith("ddp") and name in StrategyRegistry:
        # Lightning asks for NCCL on any CUDA GPU, and Windows has none.
        backend = None if distributed.is_nccl_available() else "gloo"
        return DDPStrategy(**StrategyRegistry[name]["init_params"], process_group_backend=backend)
    return name


def _check_strategy(trainer: Trainer, devices: Devices) -> None:
    strategy = trainer.strategy
    alone = isinstance(strategy, SingleDeviceStrategy) and devices.world_size == 1
    replicated = isinstance(strategy, DDPStrategy) and not isinstance(strategy, DeepSpeedStrategy)
    # Only the launcher of separate scripts knows a cluster. The others fork or spawn.
    if not alone and not (replicated and hasattr(strategy.launcher, "cluster_environment")):
        raise HypnotorchError(
            f"{option('strategy')} must be DDP in processes of its own, because the best weights "
            "are kept whole in the first. For another, use your own Trainer."
        )
