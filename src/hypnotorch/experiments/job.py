"""A job: one run's config, resolved once for the command and the Python API alike."""

import copy
import json
import os
import sys
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from omegaconf import DictConfig, OmegaConf

from hypnotorch.compat.configs import newer_keys, with_newer_keys
from hypnotorch.data.named import cohort_names
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.experiments.compose import key_of, resolve
from hypnotorch.experiments.idle_keys import warn_of_idle_keys
from hypnotorch.experiments.repeating import (
    DEFAULT_CACHE,
    encoder_in_sweep,
    keep_split,
    repeated_run,
)
from hypnotorch.experiments.settings import Settings, initial_source, read_settings
from hypnotorch.options import flatten
from hypnotorch.runs.folder import RunFolder

_PATH_KEYS = (
    "data.root",
    "data.cache_dir",
    "data.manifest",
    "data.split.file",
    "data.roots",
    "data.teacher",
    "ssl.encoder",
    "init",
    "model.net.pretrained",
)
_INCIDENTAL = ("data.num_workers", "data.prepare_jobs", "data.cache_dir", "data.mirror")
_MAY_CHANGE = ("trainer", "data.root", *_INCIDENTAL)  # when a run is resumed


@dataclass(frozen=True)
class Job:
    """All that one run needs to know. Nothing changes it once it is made."""

    config: DictConfig
    folder: Path
    name: str
    overrides: list[str]
    import_paths: list[str]  # where the user's own classes are
    sweep: str | None = None
    evaluated: str | None = None  # the model that `evaluate` tests
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    resuming: bool = False
    repeats: str | None = None  # the folder of the run whose config this is
    is_done: bool = False  # An earlier attempt at the same job has finished.
    settings: Settings = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", read_settings(self.config))

    def to_json(self) -> str:
        """Return the job as one line, for another rank or for a checkpoint."""
        fields = {key: value for key, value in vars(self).items() if key != "settings"}
        config = OmegaConf.to_container(recorded_config(self.config))
        return json.dumps(fields | {"config": config}, default=str)

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Return the job that `to_json` wrote."""
        fields = json.loads(text)
        extend_import_path(fields["import_paths"])
        config = DictConfig(with_newer_keys(fields["config"]))
        return cls(**fields | {"config": config, "folder": Path(fields["folder"])})


def resolve_config(
    composed: DictConfig,
    hydra: Any,
    folder: Path,
    config_dirs: Sequence[str],
    *,
    name: str | None = None,
    sweep: str | None = None,
    evaluated: str | None = None,
) -> Job:
    """Turn what Hydra composed into the job that is really run.

    Args:
        hydra: Hydra's own node, with the overrides and the choice for each group.
        name: What sets this job apart from the rest of its `sweep`.
    """
    config, overrides = resolve(composed, hydra.runtime.choices), list(hydra.overrides.task)
    overridden, import_paths = list(map(key_of, overrides)), [str(Path.cwd()), *config_dirs]
    extend_import_path(import_paths)
    if config.resume is not None and not evaluated:
        run = RunFolder(Path(str(config.resume)).expanduser())
        return saved_job(run, _resumed_config(run, config, overridden))
    if repeated := repeated_run(hydra.job.config_name, config_dirs):
        keep_split(config, repeated, overridden)
    if config.ssl.get("encoder"):
        config.ssl.encoder = encoder_in_sweep(config)
    if evaluated or initial_source(config):
        from hypnotorch.experiments import loaded_model  # It imports torch, which is slow.

        if evaluated:
            config = loaded_model.config_for_evaluation(config, evaluated, overridden)
        else:
            source, option = initial_source(config) or "", hydra.runtime.choices["model"]
            config = loaded_model.config_from_model(config, source, option, overridden, config_dirs)

    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    run, attempt = RunFolder(folder), {}
    may_restart = sweep is not None or int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0
    may_restart = may_restart and run.has_begun
    if may_restart:
        config = _with_earlier_defaults(config, run, overridden)
    if may_restart and _is_earlier_attempt(run, recorded_config(config, evaluated)):
        attempt = {"id": run.record["id"], "resuming": True, "is_done": bool(run.metrics)}
    job = Job(
        config=config,
        folder=folder,
        name=name or f"{config.model.name} on {config.data.name}",
        overrides=overrides,
        import_paths=import_paths,
        sweep=sweep,
        evaluated=evaluated,
        repeats=str(repeated.path) if repeated else None,
        **attempt,
    )
    warn_of_idle_keys(job.settings, overridden)
    return job


def relocated(config: DictConfig, overrides: Sequence[str]) -> DictConfig:
    """Return a saved config with the paths that these overrides give, for a run that has moved."""
    node = copy.deepcopy(config)
    if not Path(node.data.cache_dir).exists():
        node.data.cache_dir = DEFAULT_CACHE
    for override in overrides:
        key, value = key_of(override), override.partition("=")[2]
        if not key.startswith(_PATH_KEYS):
            raise HypnotorchError(
                f"A saved run brings its own config, so {key} cannot be given. "
                f"Only its paths can: {listing(_PATH_KEYS, most=20)}."
            )
        is_list = value.startswith("[") and not Path(value).exists()
        paths = (
            [path.strip(" '\"") for path in value[1:-1].split(",")]
            if is_list
            else value.strip("'\"")
        )
        OmegaConf.update(node, key, paths, merge=False, force_add=True)
    return node


def saved_job(run: RunFolder, config: DictConfig) -> Job:
    """Return the job of a run that has begun, with its own config or one that follows from it."""
    record = run.record
    extend_import_path(record["import_paths"])
    return Job(
        config=config,
        folder=run.path,
        name=record["name"],
        overrides=record["overrides"],
        import_paths=[str(Path.cwd()), *record["import_paths"]],
        sweep=record["sweep"],
        id=record["id"],
        resuming=True,
    )


def recorded_config(config: DictConfig, evaluated: str | None = None) -> DictConfig:
    """Return a config as run.json holds it. Its paths are absolute, so that it works anywhere."""
    node = copy.deepcopy(config)
    if evaluated:
        node.model, node.ssl = {"name": config.model.name, "source": evaluated}, {"name": "none"}
    for key in _PATH_KEYS:
        value = OmegaConf.select(node, key)
        if OmegaConf.is_list(value):
            OmegaConf.update(node, key, [absolute_if_path(item) for item in value])
        elif OmegaConf.is_dict(value):
            OmegaConf.update(node, key, {name: absolute_if_path(x) for name, x in value.items()})
        elif value is not None:
            OmegaConf.update(node, key, absolute_if_path(value))
    if names := node.data.get("names"):  # A cohort's name wins over a folder of that name.
        node.data.names = [x if x in cohort_names() else absolute_if_path(x) for x in names]
    return node


def _resumed_config(run: RunFolder, given: DictConfig, overridden: Sequence[str]) -> DictConfig:
    """Return the saved config, with the few overrides that may differ from it."""
    if "evaluated" in run.record:
        raise HypnotorchError(f"{run.path} holds an evaluation, which has nothing to resume.")
    config, asked = DictConfig(run.config), recorded_config(given)
    for key in overridden:
        if key == "trainer":  # Other devices, and the run's own limits.
            config.trainer.merge_with({k: v for k, v in asked.trainer.items() if v is not None})
        elif key.startswith(_MAY_CHANGE):
            OmegaConf.update(config, key, OmegaConf.select(asked, key))
        elif key in ("model", "data", "ssl", "logger") and asked[key].name == config[key].name:
            continue  # The saved node may follow a loaded model, or an earlier release.
        elif key != "resume" and OmegaConf.select(asked, key) != OmegaConf.select(config, key):
            raise HypnotorchError(
                f"A resumed run keeps its config, so {key} cannot be given. "
                f"Only {listing(_MAY_CHANGE)} can change."
            )
    return config


def _with_earlier_defaults(
    config: DictConfig, run: RunFolder, overridden: Sequence[str]
) -> DictConfig:
    """Return the config with the defaults of the release that began the run, where they differ."""
    if "upgraded_from" not in run.record:
        return config
    node, saved = copy.deepcopy(config), flatten(run.config)
    for key in (*newer_keys(run.record["upgraded_from"]), "model.net.window"):
        if key in saved and key in flatten(config) and key not in overridden:
            OmegaConf.update(node, key, saved[key])
    return node


def _is_earlier_attempt(run: RunFolder, config: DictConfig) -> bool:
    """Whether a sweep that starts again, or a job that SLURM has requeued, finds its own run."""
    saved, asked = flatten(run.config), flatten(config)
    keys = sorted((saved.keys() | asked.keys()) - set(_INCIDENTAL))
    differing = [key for key in keys if saved.get(key) != asked.get(key)]
    if differing and run.has_progress:
        raise HypnotorchError(
            f"{run.path} already holds a run, which differs in {listing(differing)}. "
            f"Resume it with resume={run.path}, or choose another folder."
        )
    return not differing


def extend_import_path(paths: Sequence[str]) -> None:
    """Let the user's own classes be imported from these folders."""
    sys.path += [path for path in paths if path not in sys.path]


def absolute_if_path(value: Any) -> Any:
    """Return a path made absolute. What is not there may be a published model's name or Hub id."""
    path = Path(str(value)).expanduser()
    return str(path.resolve()) if path.exists() else value
