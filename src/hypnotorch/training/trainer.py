"""The Trainer of a phase: our defaults, the user's arguments, and the callbacks of both."""

import logging
import warnings
from typing import Any

from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from hypnotorch.errors import HypnotorchError
from hypnotorch.runs.folder import RunFolder
from hypnotorch.training import launchers
from hypnotorch.training.checkpoints import AtomicCheckpointIO
from hypnotorch.training.devices import Devices

_DEFAULTS: dict[str, Any] = {
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


def make_trainer(
    devices: Devices,
    arguments: dict[str, Any],
    checkpoints: AtomicCheckpointIO,
    tracker: Logger,
    last: Checkpoint | None = None,
) -> Trainer:
    """Return a Trainer with the user's `arguments`, and the callback `last` after theirs."""
    silence_lightning()
    arguments = dict(arguments)
    callbacks, plugins = (_listed(arguments.pop(key, None)) for key in ("callbacks", "plugins"))
    if any(isinstance(callback, ProgressBar) for callback in callbacks):
        arguments.setdefault("enable_progress_bar", True)
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins.append(launchers.environment(devices.world_size))
    checkpoints.enabled = arguments.pop("enable_checkpointing", True)
    loggers = arguments.pop("logger", True)
    if loggers is not False:
        loggers = [tracker] if loggers is True else [tracker, *_listed(loggers)]
    ours: dict[str, Any] = {
        **vars(devices),
        "callbacks": [*callbacks, last or Checkpoint()],
        "plugins": [*plugins, checkpoints],
        "logger": loggers,
        "default_root_dir": checkpoints.folder.path,
    }
    arguments.setdefault("strategy", "ddp" if devices.world_size > 1 else "auto")
    try:
        trainer = Trainer(**_DEFAULTS | arguments | ours)
    except (TypeError, ValueError, ImportError, MisconfigurationException) as error:
        raise HypnotorchError(f"The trainer settings are not possible: {error}") from error
    _check_strategy(trainer, devices)
    return trainer


def keep_outputs_in(trainer: Trainer, folder: RunFolder, phase: str) -> None:
    """Give the user's checkpoint callbacks and profiler a place in the run's folder."""
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str(folder.checkpoints.absolute() / phase)
    profiler: Any = trainer.profiler  # type: ignore[attr-defined]
    if not isinstance(profiler, PassThroughProfiler):
        profiler.dirpath = profiler.dirpath or folder.profile
        profiler.filename = f"{profiler.filename}-{phase}" if profiler.filename else phase


def silence_lightning() -> None:
    """Turn off Lightning's tips and warnings, since we report progress ourselves."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", module=r"lightning\.")


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list) else [value]


def _check_strategy(trainer: Trainer, devices: Devices) -> None:
    strategy = trainer.strategy
    alone = isinstance(strategy, SingleDeviceStrategy) and devices.world_size == 1
    forks = isinstance(strategy, DDPStrategy) and strategy._start_method != "popen"
    replicated = isinstance(strategy, DDPStrategy) and not isinstance(strategy, DeepSpeedStrategy)
    if not alone and (forks or not replicated):
        raise HypnotorchError(
            "trainer.strategy must be DDP in processes of its own, because the best weights are "
            "kept whole in the first. For another, use hypnotorch.build and your own Trainer."
        )
