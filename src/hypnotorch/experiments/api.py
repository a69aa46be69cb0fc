"""`hypnotorch.train` and `hypnotorch.build`: the command's overrides, in the caller's process."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from hypnotorch.compat.built import add_members, without_plateau
from hypnotorch.compat.checkpoints import DATA, run_of, upgrade_checkpoint
from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.errors import HypnotorchError, error_message, listing
from hypnotorch.experiments import train as steps
from hypnotorch.experiments.build import build_data, build_phases, check_phases
from hypnotorch.experiments.compose import compose, key_of, prepare_overrides
from hypnotorch.experiments.initial_model import initial_model
from hypnotorch.experiments.job import Job, extend_import_path, relocated, resolve_config, saved_job
from hypnotorch.experiments.keys import config_key
from hypnotorch.experiments.loaded_model import load_model
from hypnotorch.naming import spelling
from hypnotorch.networks import Network
from hypnotorch.tasks.checkpoints import read_checkpoint
from hypnotorch.tasks.task import SleepModule

log = logging.getLogger(__name__)

PathLike = str | os.PathLike[str]

_LOGGERS = ("hypnotorch", "lightning", "lightning.pytorch", "lightning.fabric")


@dataclass(frozen=True)
class Run:
    """A finished run: its folder, its scores and its model."""

    folder: Path
    metrics: dict[str, Any] = field(repr=False)  # as in metrics.json
    model: Network = field(repr=False)  # on the CPU, ready for `score`


def train(*overrides: str, config_dir: PathLike | None = None) -> Run:
    """Do what `hypnotorch train OVERRIDES` does, and return the finished run.

    Args:
        config_dir: A folder of your own configs and modules, as `--config-dir` takes.
    """
    with _leaving_no_trace():
        job = _job(overrides, config_dir)
        folder = steps.train(job)
        if folder is None:  # It is not the first rank under srun or torchrun.
            raise SystemExit(0)
        return Run(folder.path, folder.metrics, load_model(str(folder.model), job.config))


def build(
    *overrides: str, config_dir: PathLike | None = None, checkpoint: PathLike | None = None
) -> tuple[SleepModule, SleepDataModule]:
    """Return the LightningModule and the DataModule that `train` would, for your own Trainer.

    Under `ssl=` the module is the pretext task's. If the recipe has phases before this one, their
    modules are its `earlier_phases`, which share its network and the DataModule.

    Args:
        config_dir: A folder of your own configs and modules, as `--config-dir` takes.
        checkpoint: Build the module that saved this file, with its weights. Overrides can then only
            give paths that have moved, like `data.root`.
            The classes that its config names are imported, so load only what you trust.
    """
    with _leaving_no_trace():
        if checkpoint is not None and config_dir:  # where its own classes have moved to
            extend_import_path([str(Path(config_dir).absolute())])
        saved = None if checkpoint is None else _read_with_job(Path(checkpoint).expanduser())
        job = Job.from_json(saved[DATA]["job"]) if saved else _job(overrides, config_dir)
        if saved:
            job = replace(job, config=relocated(job.config, overrides))
        theirs = ("trainer", "callbacks", "logger", "resume", "hydra")
        idle = [override for override in overrides if key_of(override).startswith(theirs)]
        if idle := [one for one in idle if key_of(one) != "trainer.gradient_clip_val"]:
            log.warning(f"{listing(idle)} cannot apply: with `build`, that is up to your Trainer.")
        start = initial_model(job)
        check_phases(job.settings, start)
        data = build_data(job, start)
        if saved:
            data.load_state_dict(saved[DATA])
        phases = build_phases(without_plateau(job), start, data)
    phases = [phase for phase in phases if phase.name != "probe"] or phases
    add_members(phases)
    phase = phases[-1]
    if saved:
        phase = next((own for own in phases if own.name == saved[DATA]["phase"]), phase)
        weights = saved["state_dict"]  # Before version 4, a lone probe saved its network alone.
        is_whole = any(name.startswith("network.") for name in weights)
        (phase.module if is_whole else phase.module.network).load_state_dict(weights)
    elif len(phases) > 1:
        log.warning(
            f"The recipe has {listing(repr(earlier.name) for earlier in phases[:-1])} "
            "before this module: fit each of `module.earlier_phases` first."
        )
    return phase.module, phase.data


def _read_with_job(path: Path) -> dict[str, Any]:
    """Read a checkpoint. What it lacks of its config and split comes from the run around it."""
    checkpoint, run = upgrade_checkpoint(read_checkpoint(path)), run_of(path)
    state = checkpoint.setdefault(DATA, {})
    if not state.get("job") and checkpoint["format_version"] > 3:
        raise HypnotorchError(
            f"{path} is of no run, so it has no config. Use load_from_checkpoint."
        )
    state["job"] = state.get("job") or saved_job(run, DictConfig(run.config)).to_json()
    state["split"] = state.get("split") or (run.split if run.has_begun else None)
    return checkpoint


def _job(overrides: tuple[str, ...], config_dir: PathLike | None) -> Job:
    arguments = list(overrides)
    if not all(isinstance(argument, str) for argument in arguments):
        raise HypnotorchError('Give each override as a string of its own, like "model=chambon".')
    if flags := [argument for argument in arguments if argument.startswith("-")]:
        raise HypnotorchError(
            f"{flags[0]} is a flag of the command. Here, sweep with a loop, and give your own "
            "configs as config_dir=."
        )
    if config_dir is not None and not Path(config_dir).is_dir():
        raise HypnotorchError(f"config_dir={config_dir} is not a folder.")
    folders = [] if config_dir is None else [str(Path(config_dir).absolute())]
    config = compose(prepare_overrides(arguments, folders, sweeping=False), folders)
    return resolve_config(config, config.hydra, Path(config.hydra.run.dir).expanduser(), folders)


@contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """Put back whatever training, Lightning or a tracker sets for the whole process."""
    environment, path = dict(os.environ), list(sys.path)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(spelling(config_key))
        in_use = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
        stack.enter_context(torch.random.fork_rng(devices=in_use))
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if (handler := signal.getsignal(number)) is not None:
                    stack.callback(signal.signal, number, handler)
        if torch.are_deterministic_algorithms_enabled():
            lenient = torch.is_deterministic_algorithms_warn_only_enabled()
            stack.callback(torch.use_deterministic_algorithms, True, warn_only=lenient)
        else:
            stack.callback(_stop_determinism)
        stack.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        try:
            yield
        except (OSError, MemoryError, torch.OutOfMemoryError) as error:
            raise HypnotorchError(error_message(error)) from error
        finally:
            sys.path[:] = path
            for name in os.environ.keys() - environment.keys():
                del os.environ[name]
            os.environ.update(environment)


def _stop_determinism() -> None:
    if torch.are_deterministic_algorithms_enabled():  # Setting it at all is a slow import.
        torch.use_deterministic_algorithms(False)
