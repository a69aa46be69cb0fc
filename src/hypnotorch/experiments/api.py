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

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.splits import Split
from hypnotorch.errors import HypnotorchError, error_message, listing
from hypnotorch.experiments import provenance
from hypnotorch.experiments import train as steps
from hypnotorch.experiments.build import build_phases, initial_model, tasks_among
from hypnotorch.experiments.compose import compose, key_of, prepare_overrides
from hypnotorch.experiments.job import Job, resolve_config, saved_job
from hypnotorch.experiments.loaded_model import load_model
from hypnotorch.networks import Network
from hypnotorch.runs.folder import RunFolder
from hypnotorch.tasks.task import Task
from hypnotorch.training.checkpoints import load_checkpoint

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
) -> tuple[Task, SleepDataModule]:
    """Return a LightningModule and a LightningDataModule for a Trainer of your own.

    The task is the last that `train` would fit. Any before it are its `earlier_phases`, which
    share its network and the DataModule.

    Args:
        config_dir: A folder of your own configs and modules, as `--config-dir` takes.
        checkpoint: Build the task that saved this file, with its weights, in place of overrides.
            The classes that its config names are imported, so load only what you trust.
    """
    with _leaving_no_trace():
        saved = None if checkpoint is None else load_checkpoint(Path(checkpoint))
        if saved and (overrides or config_dir):
            raise HypnotorchError("A checkpoint brings its own config, so give nothing beside it.")
        job = _job_of(saved, Path(checkpoint or "")) if saved else _job(overrides, config_dir)
        theirs = ("trainer", "callbacks", "logger", "resume", "hydra")
        idle = [override for override in overrides if key_of(override).startswith(theirs)]
        if idle := [one for one in idle if key_of(one) != "trainer.gradient_clip_val"]:
            log.warning(f"{listing(idle)} cannot apply: with `build`, that is up to your Trainer.")
        initial = initial_model(job)
        data = steps.prepare_data(job, initial)
        if saved:
            data = _with_saved_split(data, saved, Path(checkpoint or ""))
        tasks = tasks_among(build_phases(job, initial, data))
    if not tasks:
        raise HypnotorchError("A probe alone has nothing for a Trainer: use hypnotorch.train.")
    task = tasks[-1]
    if saved:
        task = next((own for own in tasks if own.phase == saved.get("phase")), task)
        task.load_state_dict(saved["state_dict"])
    elif task.earlier_phases:
        log.warning(
            f"The recipe has {listing(repr(earlier.phase) for earlier in task.earlier_phases)} "
            "before this task: fit each of `task.earlier_phases` first."
        )
    classifies = task.trains_classifier
    task.network.pipeline = provenance.new_pipeline(job, initial.trained_on, data, classifies)
    return task, SleepDataModule(data, task)


def _job_of(checkpoint: dict[str, Any], path: Path) -> Job:
    if checkpoint.get("job"):
        return Job.from_json(checkpoint["job"])
    run = RunFolder(path.absolute().parent.parent)  # Before version 3, only the run had its config.
    return saved_job(run, run.config)


def _with_saved_split(data: PreparedData, checkpoint: dict[str, Any], path: Path) -> PreparedData:
    """Keep the checkpoint's split, since a new one could test on whom it was trained on."""
    parts = checkpoint.get("split")
    if parts is None:  # An earlier release kept it in the run's folder alone.
        run = RunFolder(path.absolute().parent.parent)
        parts = run.split if run.has_begun else data.split._asdict()
    split = Split(parts["train"], parts["val"], parts["test"])
    then, now = ({*one.train, *one.val, *one.test} for one in (split, data.split))
    if gone := sorted(then - now):
        raise HypnotorchError(
            f"The data of {path} no longer has {listing(gone)}. Restore those recordings, or load "
            "the run's model with `init=`."
        )
    if added := sorted(now - then):
        log.warning(f"{path} keeps its own split, which leaves out the new {listing(added)}.")
    return replace(data, nights=[n for n in data.nights if n.subject in then], split=split)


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
