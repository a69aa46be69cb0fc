"""`train`, `prepare` and `evaluate`: the commands that take Hydra overrides."""

import argparse
import gc
import logging
import math
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hypnotorch.cli import process
from hypnotorch.errors import HypnotorchError, counted, explain, is_users, require_extra
from hypnotorch.experiments import composing
from hypnotorch.experiments.job import Job, describe_job, resumed
from hypnotorch.experiments.settings import read_settings
from hypnotorch.terminal import show_messages

log = logging.getLogger(__name__)

_PLUGINS = {
    "hydra/launcher=submitit": ("hydra_plugins.hydra_submitit_launcher", "slurm"),
    "hydra/sweeper=optuna": ("hydra_plugins.hydra_optuna_sweeper", "optuna"),
}


def run(command: str, arguments: list[str]) -> int:
    model = None
    if command == "evaluate" and not {"-h", "--help"} & set(arguments):
        model, arguments = _split_off_model(arguments)
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    _check_flags(arguments, sweeping)
    arguments = composing.prepared(arguments, _config_dirs(arguments), sweeping)
    outcomes = _Outcomes()

    def task(config: DictConfig) -> float | None:
        return outcomes.of(lambda: _run_job(command, config, model))

    # Hydra reads sys.argv, and prints tracebacks of its own unless it is told to raise.
    argv, sys.argv = sys.argv, [f"hypnotorch {command}", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with composing.in_our_words(arguments):
            hydra.main(f"pkg://{composing.CONFIGS}", "train", version_base="1.3")(task)()
    except _JobError as error:
        raise _unfinished(error) from error
    finally:
        sys.argv = argv
    if outcomes.faults and not outcomes.n_finished:
        raise _unfinished(outcomes.faults[0]) if sweeping else outcomes.faults[0]
    if outcomes.faults:
        log.warning(f"The search went on past {counted(len(outcomes.faults), 'failed trial')}.")
    return 0


class _JobError(HypnotorchError):
    """A sweep's job has failed, and has said why."""


@dataclass
class _Outcomes:
    """What came of the jobs, and what Hydra is told of each."""

    faults: list[Exception] = field(default_factory=list)
    n_finished: int = 0

    def of(self, job: Callable[[], float | None]) -> float | None:
        context = HydraConfig.get()
        sweeping, worst = context.mode == RunMode.MULTIRUN, _worst_score(context)
        try:
            score = job()
            self.n_finished += 1
            return worst if score is None else score
        except Exception as error:
            if not sweeping and not is_users(error):
                raise
            self.faults.append(_released(error) if sweeping else error)
        _free_memory()
        if sweeping and _has_peers():  # They may still be in this job, and would join the next.
            raise SystemExit(1)
        if sweeping and worst is None:  # The sweeper must learn that this job has failed.
            raise self.faults[-1]
        return worst  # Raised through Hydra, a single job's fault would get a second message.


def _worst_score(context: Any) -> float | None:
    """To a search, a trial that diverges is an answer. Raised, it would end the search."""
    if context.mode != RunMode.MULTIRUN or "optuna" not in context.sweeper._target_:
        return None
    return -math.inf if "maximize" in str(context.sweeper.direction) else math.inf


def _unfinished(first: Exception) -> HypnotorchError:
    return HypnotorchError(f"Not every job of the sweep finished. The first fault: {first}")


def _released(error: Exception) -> Exception:
    """Report a job's fault now, and return it bare: Hydra would keep its frames' tensors alive."""
    number = HydraConfig.get().job.num
    if is_users(error):
        message = explain(error)
    else:
        traceback.print_exception(error)
        message = f"{type(error).__name__}: {error}"
    log.error(f"Job {number}: {message}")
    return _JobError(message)


def _has_peers() -> bool:
    """Whether other processes run the same sweep, as under torchrun or srun."""
    launchers = sys.modules.get("hypnotorch.training.launchers")
    return bool(launchers and (launchers.launched_externally() or "NODE_RANK" in os.environ))


def _free_memory() -> None:
    gc.collect()
    if "torch" in sys.modules:
        sys.modules["torch"].cuda.empty_cache()


def _split_off_model(arguments: list[str]) -> tuple[str, list[str]]:
    first = arguments[0] if arguments else "-"
    if first.startswith("-") or ("=" in first and not Path(first).exists()):
        raise HypnotorchError(
            "Give the model first: hypnotorch evaluate RUN/model data=folder data.root=PSGS"
        )
    return first, arguments[1:]


def _config_dirs(arguments: list[str]) -> list[str]:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "-cd", action="append", default=[])
    return list(parser.parse_known_args([a for a in arguments if a != "-c"])[0].config_dir)


def _check_flags(arguments: list[str], sweeping: bool) -> None:
    for prefix, (module, extra) in _PLUGINS.items():
        if any(argument.startswith(prefix) for argument in arguments):
            require_extra(module, extra, prefix)
    if sweeping and {"-c", "--cfg", "-i", "--info"} & set(arguments):
        raise HypnotorchError("--cfg and --info show one job's config, so leave out -m.")


def _run_job(command: str, config: DictConfig, model: str | None) -> float | None:
    show_messages()  # A launcher may have started a new process.
    context = HydraConfig.get()
    folder = Path(context.runtime.output_dir)
    try:
        job = _describe(config, context, folder)
        if command == "train":
            _check_search(job.config, context)
            job = resumed(job) if job.config["resume"] is not None else job
        job.extend_import_path()
        objective = read_settings(job.config).run.objective  # before the slow imports
        process.keep_freed_memory()
        from hypnotorch.experiments import commands, outputs

        if command == "prepare":
            print(f"The store is ready in {commands.prepare(job)}.")
            return None
        done = commands.evaluate(job, model) if model else commands.train(job)
        if done is None:
            return None
        outputs.print_summary(done.results, done.folder)
        return (done.results.validation() or {}).get(objective)
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra makes it even for a job that writes nothing.


def _describe(config: DictConfig, context: Any, folder: Path) -> Job:
    overrides = list(context.overrides.task)
    config_dirs = [s.path for s in context.runtime.config_sources if s.schema == "file"]
    resolved = composing.plain(config, context.runtime.choices)
    job = describe_job(
        resolved, folder, overrides, config_dirs, context.runtime.choices.get("model")
    )
    if context.mode != RunMode.MULTIRUN:
        return job
    sweep = Path(context.sweep.dir)
    typed = []
    if (sweep / "multirun.yaml").exists():
        typed = OmegaConf.load(sweep / "multirun.yaml").hydra.overrides.task
    # What is not among the sweep's own arguments is what sets this job apart.
    name = ", ".join(override for override in overrides if override not in typed)
    return replace(job, name=name or job.name, sweep=sweep.name)


def _check_search(config: dict[str, Any], context: Any) -> None:
    """A search only ever sees a validation score, and must push it the right way."""
    if _worst_score(context) is None:
        return
    if config["data"]["split"]["val"] in ([], 0):
        raise HypnotorchError("A search needs validation subjects: set data.split.val.")
    direction = "minimize" if config["objective"] == "loss" else "maximize"
    if direction not in str(context.sweeper.direction):
        raise HypnotorchError(
            f"objective={config['objective']} needs hydra.sweeper.direction={direction}."
        )
