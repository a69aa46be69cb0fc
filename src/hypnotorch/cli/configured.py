"""`train`, `prepare` and `evaluate`: the commands that take Hydra overrides."""

import argparse
import gc
import json
import logging
import math
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hypnotorch.cli import process
from hypnotorch.errors import (
    HypnotorchError,
    counted,
    error_message,
    is_user_error,
    require_extra,
    user_traceback,
)
from hypnotorch.evaluation.scores import HEADLINE, format_score, monitor_mode
from hypnotorch.experiments.compose import CONFIGS, prepare_overrides, reword_hydra_errors
from hypnotorch.experiments.job import Job, resolve_config
from hypnotorch.experiments.keys import config_key
from hypnotorch.experiments.settings import Settings
from hypnotorch.naming import spelling
from hypnotorch.runs.folder import RunFolder
from hypnotorch.runs.results import summary_rows, validation_scores
from hypnotorch.terminal import print_table, show_messages

log = logging.getLogger(__name__)

_PLUGINS = {
    "hydra/launcher=submitit": ("hydra_plugins.hydra_submitit_launcher", "slurm"),
    "hydra/sweeper=optuna": ("hydra_plugins.hydra_optuna_sweeper", "optuna"),
}
_HELP = {
    "evaluate": """\
usage: hypnotorch evaluate MODEL [GROUP=OPTION ...] [KEY=VALUE ...]

Test a trained model on every chosen subject, and write a run folder with a report.
MODEL is a run's model/ folder, a published name like robustsleepnet, or a Hub id.

  data=folder data.root=PSGS    your recordings and hypnograms; or data=sleep_edf_78
  'data.subjects=[P01,P02]'     test only these subjects
  'data.channels=[C4-M1]'       read these channels in place of the model's
  data.stages=4                 merge the stages into a coarser set
  trainer=gpu                   the device
  logger=wandb                  a tracker for the scores
  network=MODULE.CLASS          your own class, if the model is built from one
  hydra.run.dir=DIR             the run's folder

`hypnotorch train --help` lists every key under `data`.""",
    "prepare": """\
usage: hypnotorch prepare [GROUP=OPTION ...] [KEY=VALUE ...]

Download and preprocess the nights for a model, without training it.

  data=sleep_edf_78             the nights; or data=folder data.root=PSGS
  model=usleep                  the model whose channels and preprocessing are used
  data.cache_dir=DIR            where the preprocessed nights are stored
  --dry-run                     only list the nights; add --json for a record of each

It takes the keys of `train`, which `hypnotorch train --help` lists.""",
}


def run(command: str, arguments: list[str]) -> int:
    """Run the command under Hydra, once or as a sweep."""
    model = None
    if command in _HELP and {"-h", "--help"} & set(arguments):
        print(_HELP[command])
        return 0
    if command == "evaluate":
        model, arguments = _split_off_model(arguments)
    flags = {"--dry-run", "--json"} & set(arguments) if command == "prepare" else set()
    if flags == {"--json"}:
        raise HypnotorchError("--json is the form of a list of nights, so it needs --dry-run.")
    arguments = [argument for argument in arguments if argument not in flags]
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    _check_flags(arguments, sweeping)
    arguments = prepare_overrides(arguments, _config_dirs(arguments), sweeping)
    outcomes = _Outcomes()

    def task(config: DictConfig) -> float | None:
        return outcomes.run(lambda: _run_job(command, config, model, flags))

    # Hydra reads sys.argv, and prints tracebacks of its own unless it is told to raise.
    argv, sys.argv = sys.argv, [f"hypnotorch {command}", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with reword_hydra_errors(arguments):
            hydra.main(f"pkg://{CONFIGS}", "train", version_base="1.3")(task)()
    except _JobError as error:
        raise _unfinished(error) from error
    finally:
        sys.argv = argv
    if outcomes.errors and not outcomes.n_finished:
        raise _unfinished(outcomes.errors[0]) if sweeping else outcomes.errors[0]
    if outcomes.errors:
        log.warning(f"The search went on past {counted(len(outcomes.errors), 'failed trial')}.")
    return 0


class _JobError(HypnotorchError):
    """A sweep's job has failed, and has said why."""


@dataclass
class _Outcomes:
    """What came of the jobs, and what Hydra is told of each."""

    errors: list[Exception] = field(default_factory=list)
    n_finished: int = 0

    def run(self, job: Callable[[], float | None]) -> float | None:
        context = HydraConfig.get()
        sweeping, worst = context.mode == RunMode.MULTIRUN, _worst_score(context)
        try:
            score = job()
            self.n_finished += 1
            return worst if score is None else score
        except Exception as error:
            if not sweeping and not is_user_error(error):
                raise
            self.errors.append(_without_traceback(error) if sweeping else error)
        _free_memory()
        if sweeping and _has_peers():  # They may still be in this job, and would join the next.
            raise SystemExit(1)
        if sweeping and worst is None:  # The sweeper must learn that this job has failed.
            raise self.errors[-1]
        return worst  # Raised through Hydra, a single job's error would get a second message.


def _worst_score(context: Any) -> float | None:
    """To a search, a trial that diverges is an answer. Raised, it would end the search."""
    if context.mode != RunMode.MULTIRUN or "optuna" not in context.sweeper._target_:
        return None
    return -math.inf if "maximize" in str(context.sweeper.direction) else math.inf


def _unfinished(first: Exception) -> HypnotorchError:
    return HypnotorchError(f"Not every job of the sweep finished. The first error: {first}")


def _without_traceback(error: Exception) -> Exception:
    """Report a job's error now, and return it bare: Hydra would keep its frames' tensors alive."""
    number = HydraConfig.get().job.num
    if is_user_error(error):
        print(user_traceback(error), end="", file=sys.stderr)
        message = error_message(error)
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


@spelling(config_key)
def _run_job(command: str, config: DictConfig, model: str | None, flags: set[str]) -> float | None:
    show_messages()  # A launcher may have started a new process.
    context = HydraConfig.get()
    folder = Path(context.runtime.output_dir)
    try:
        job = _resolve(config, context, folder, model)
        if command == "train":
            _check_search(job.settings, context)
        if flags:
            _list_nights(job.settings, as_json="--json" in flags)
            return None
        process.keep_freed_memory()
        from hypnotorch.experiments import train  # after the checks, since it is a slow import

        if command == "prepare":
            train.prepare(job)
            print(f"The preprocessed nights are stored in {job.settings.source.cache_dir}.")
            return None
        run = train.evaluate(job) if model else train.train(job)
        if run is None:
            return None
        _print_summary(run)
        return validation_scores(run.metrics).get(job.settings.run.objective)
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra makes it even for a job that writes nothing.


def _resolve(config: DictConfig, context: Any, folder: Path, model: str | None) -> Job:
    config_dirs = [s.path for s in context.runtime.config_sources if s.schema == "file"]
    name = sweep = None
    if context.mode == RunMode.MULTIRUN:
        sweep, record = Path(context.sweep.dir).name, Path(context.sweep.dir, "multirun.yaml")
        shared = OmegaConf.load(record).hydra.overrides.task if record.exists() else []
        # What is not among the sweep's own arguments is what sets this job apart.
        name = ", ".join(override for override in context.overrides.task if override not in shared)
    return resolve_config(
        config, context, folder, config_dirs, name=name, sweep=sweep, evaluated=model
    )


def _list_nights(settings: Settings, as_json: bool) -> None:
    from hypnotorch.data.preparation import select_nights

    records = [
        {
            "name": night.name,
            "subject": night.subject,
            "cohort": night.cohort or settings.data.name,
            "recording": str(night.path),
            "hypnogram": ", ".join(map(str, night.hypnograms)) or None,
        }
        for night in select_nights(settings.source.find(), settings.data, will_split=True)
    ]
    if as_json:
        print(json.dumps(records, indent=2))
        return
    for record in records:
        print(record["subject"], record["recording"], record["hypnogram"] or "-", sep="\t")
    n_subjects = len({record["subject"] for record in records})
    log.info(f"{counted(len(records), 'night')} of {counted(n_subjects, 'subject')}.")


def _print_summary(run: RunFolder) -> None:
    summary = summary_rows(run.metrics)
    cohorts = (run.metrics["test"] or {}).get("per_cohort", {})
    if len(cohorts) > 1:
        summary |= {f"test, {cohort}": scores for cohort, scores in cohorts.items()}
    for title, groups in (run.metrics["test"] or {}).get("per_subgroup", {}).items():
        summary |= {f"test, {title} {group}": scores for group, scores in groups.items()}
    rows = []
    for name, scores in summary.items():
        if scores["accuracy"] is None:
            continue
        count = f"{scores['n_epochs']:,}" if "n_epochs" in scores else ""
        rows.append([name, *(format_score(scores[key]) for key in HEADLINE), count])
    if rows:
        print_table(["", *HEADLINE.values(), "Epochs"], rows)
        if compared := run.metrics.get("compared_epochs"):
            print(f"These are the {compared}.")
    if run.metrics["simulated"]:
        print("Simulated data: this shows that the pipeline works, and is no measure of accuracy.")
    if run.model.exists():
        print(f"Model:  {run.model}")
    print(f"Report: {run.report}", flush=True)


def _check_search(settings: Settings, context: Any) -> None:
    """A search only ever sees a validation score, and must push it the right way."""
    if _worst_score(context) is None:
        return
    if not settings.data.split.val:
        raise HypnotorchError("A search needs validation subjects: set data.split.val.")
    objective = settings.run.objective
    direction = f"{monitor_mode(objective)}imize"
    if direction not in str(context.sweeper.direction):
        raise HypnotorchError(f"objective={objective} needs hydra.sweeper.direction={direction}.")
