"""`train`, `prepare` and `evaluate`: the commands that take Hydra overrides."""

import difflib
import logging
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hypnotorch.cli import process
from hypnotorch.cli.main import explain
from hypnotorch.errors import HypnotorchError, listing, require_extra
from hypnotorch.evaluation.runs import flatten
from hypnotorch.terminal import show_messages

log = logging.getLogger(__name__)

_CONFIGS = "hypnotorch.configs"
_PATH_OVERRIDE = re.compile(
    r"(\+*(?:resume|data\.(?:root|cache_dir|manifest)|ssl\.encoder|hydra\.(?:run|sweep)\.dir))=(.+)"
)
_PLUGINS = {
    "hydra/launcher=submitit": ("hydra_plugins.hydra_submitit_launcher", "slurm"),
    "hydra/sweeper=optuna": ("hydra_plugins.hydra_optuna_sweeper", "optuna"),
}


def run(command: str, arguments: list[str]) -> int:
    model = None
    if command == "evaluate" and not {"-h", "--help"} & set(arguments):
        if (
            not arguments
            or arguments[0].startswith("-")
            or ("=" in arguments[0] and not Path(arguments[0]).exists())
        ):
            raise HypnotorchError(
                "Give the model first: hypnotorch evaluate RUN/model data=folder data.root=PSGS"
            )
        model, *arguments = arguments
    for prefix, (module, extra) in _PLUGINS.items():
        if any(argument.startswith(prefix) for argument in arguments):
            require_extra(module, extra, prefix)
    sweeping = bool({"-m", "--multirun"} & set(arguments))

    if sweeping and {"-c", "--cfg", "-i", "--info"} & set(arguments):
        raise HypnotorchError("--cfg and --info show one job's config, so leave out -m.")
    faults: list[Exception] = []

    def task(config: DictConfig) -> float | None:
        try:
            return _run_job(command, config, model)
        except (HypnotorchError, OSError) as error:
            if sweeping:  # The sweeper must learn that this job has failed.
                raise
            faults.append(error)  # Raised through Hydra, it would get a second message.
            return None

    # Hydra reads sys.argv, and prints tracebacks of its own unless it is told to raise.
    argv, sys.argv = sys.argv, [f"hypnotorch {command}", *(_quoted(a, sweeping) for a in arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(f"pkg://{_CONFIGS}", "train", version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise HypnotorchError(_reworded(error, arguments)) from error
    except (HypnotorchError, OSError) as error:
        if not sweeping:
            raise
        raise HypnotorchError(
            f"Not every job of the sweep finished. The first fault: {explain(error)}"
        ) from error
    finally:
        sys.argv = argv
    if faults:
        raise faults[0]
    return 0


def _run_job(command: str, config: DictConfig, model: str | None) -> float | None:
    show_messages()  # A launcher may have started a new process.
    process.keep_freed_memory()
    context = HydraConfig.get()
    folder = Path(context.runtime.output_dir)
    try:
        from hypnotorch.training import commands

        job = _describe_job(config, context, folder)
        if command == "train":
            _check_search(job.config, context)
            return commands.train(job)
        if model:
            commands.evaluate(job, model)
        else:
            commands.prepare(job)
        return None
    except (HypnotorchError, OSError) as error:
        if context.mode == RunMode.MULTIRUN:
            log.error(f"Job {context.job.num}: {explain(error)}")
        raise
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra makes it even for a job that writes nothing.


def _describe_job(config: DictConfig, context: Any, folder: Path) -> Any:
    from hypnotorch.training.job import Job

    resolved: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    resolved["model"]["name"] = resolved["model"]["name"] or context.runtime.choices["model"]
    overrides = list(context.overrides.task)
    name, sweep = f"{resolved['model']['name']} on {resolved['data']['name']}", None
    if context.mode == RunMode.MULTIRUN:
        sweep = Path(context.sweep.dir)
        typed = (
            OmegaConf.load(sweep / "multirun.yaml").hydra.overrides.task
            if (sweep / "multirun.yaml").exists()
            else []
        )
        # What is not among the sweep's own arguments is what sets this job apart.
        name = ", ".join(override for override in overrides if override not in typed) or name
    own_configs = [s.path for s in context.runtime.config_sources if s.schema == "file"]
    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    return Job(
        resolved,
        folder,
        name,
        sweep.name if sweep else None,
        overrides,
        [str(Path.cwd()), *own_configs],
    )


def _check_search(config: dict[str, Any], context: Any) -> None:
    """A search only ever sees a validation score, and must push it the right way."""
    if context.mode != RunMode.MULTIRUN or "optuna" not in context.sweeper._target_:
        return
    if config["data"]["split"]["val"] in ([], 0):
        raise HypnotorchError("A search needs validation subjects: set data.split.val.")
    direction = "minimize" if config["objective"] == "loss" else "maximize"
    if direction not in str(context.sweeper.direction):
        raise HypnotorchError(
            f"objective={config['objective']} needs hydra.sweeper.direction={direction}."
        )


def _quoted(argument: str, sweeping: bool) -> str:
    """Quote a path for Hydra, whose grammar rejects accents, brackets and much else."""
    match = _PATH_OVERRIDE.fullmatch(argument)
    if not match or match[2] == "null" or match[2][0] in "'\"" or "${" in match[2]:
        return argument
    several = sweeping and not Path(match[2]).exists()
    paths = match[2].split(",") if several else [match[2]]
    return match[1] + "=" + ",".join("'" + path.replace("'", "\\'") + "'" for path in paths)


def _reworded(error: Exception, arguments: list[str]) -> str:
    text = str(error).strip()
    if isinstance(error, OverrideParseException):
        return (
            f"'{error.override}' cannot be read as KEY=VALUE. Quote a list or a value with "
            "special characters, like 'data.channels=[\"EOG(L)\",C4-M1]'."
        )
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group}={option}. Choose from {listing(error.options, most=20)}."
    if mistyped := re.match(r"Could not override '([^']+)'", text):
        with hydra.initialize_config_module(_CONFIGS, version_base="1.3"):
            groups = [
                a for a in arguments if re.fullmatch(r"(model|data|ssl|trainer|logger)=\w+", a)
            ]
            known: Any = {}
            with suppress(HydraException):
                known = OmegaConf.to_container(hydra.compose("train", groups))
        keys = [*flatten(known), *known, "experiment"]
        close = difflib.get_close_matches(mistyped[1], keys, 1, cutoff=0.75)
        hint = f"Did you mean {close[0]}?" if close else "`--help` lists the keys."
        return (
            f"There is no config key {mistyped[1]}. {hint} (To add a key, write +{mistyped[1]}=...)"
        )
    return " ".join(line.strip() for line in text.split("\n\n")[0].splitlines())
