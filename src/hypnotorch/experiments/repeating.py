"""Handing a run over: repeating it from its config.yaml, and finding a sweep's own encoder."""

import logging
import site
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.options import flatten
from hypnotorch.runs.environment import describe_environment
from hypnotorch.runs.folder import RunFolder, find_runs

log = logging.getLogger(__name__)

DEFAULT_CACHE = "data/cache"


def repeated_run(config_name: str | None, config_dirs: Sequence[str]) -> RunFolder | None:
    """Return the run whose config.yaml is this command's config."""
    runs = (RunFolder(Path(folder)) for folder in config_dirs)
    is_saved = Path(config_name or "").stem == "config"
    return next((run for run in runs if is_saved and run.has_begun), None)


def keep_split(config: DictConfig, run: RunFolder, overridden: Sequence[str]) -> None:
    """Give a run's config its saved split and this user's store, in place."""
    if "data.cache_dir" not in overridden:
        config.data.cache_dir = DEFAULT_CACHE
    if not any(key.startswith(("data.split", "data.subjects")) for key in overridden):
        split = run.split
        config.data.subjects = sorted(subject for own in split.values() for subject in own)
        config.data.split.update(
            val=split["val"], test=split["test"], folds=None, fold=0, file=None
        )
        log.info(f"This repeats {run.path}, with its split.")


def differences_from(
    run: RunFolder,
    subjects: Sequence[str],
    channels: dict[str, list[str]],
    fingerprints: Sequence[str],
) -> list[str]:
    """Return how this run differs from the one that it repeats. `subjects` are all that exist."""
    before, found = run.record.get("channels", channels), []
    if new := sorted(set(subjects) - {subject for own in run.split.values() for subject in own}):
        found.append(f"it did not have {listing(new)}")
    if changed := sorted(n for n in {*before, *channels} if before.get(n) != channels.get(n)):
        found.append(f"the nights or their channels differ in {listing(changed)}")
    if lost := len(set(run.model_fingerprints) - set(fingerprints)):
        found.append(f"{lost} of its recordings had another signal")
    then, now = run.record["versions"], describe_environment()["versions"]
    found += [f"it had {name} {own}" for name, own in then.items() if now.get(name, own) != own]
    return [f"Beside {run.path}: {'; '.join(found)}."] if found else []


def encoder_in_sweep(config: DictConfig) -> str | None:
    """Return `ssl.encoder` or, if that is a sweep's folder, the model of this fold and seed."""
    given = config.ssl.get("encoder")
    folder = Path(str(given)).expanduser()
    is_model = (folder / "config.json").exists() or RunFolder(folder).has_begun
    if given is None or is_model or not any(folder.glob("**/run.json")):
        return given if given is None else str(given)
    own: Any = OmegaConf.to_container(config.data.split)
    runs = [
        run
        for run in find_runs([folder])
        if run.metrics
        and run.config["seed"] == config.seed
        and all(run.config["data"]["split"][key] == own[key] for key in ("fold", "folds", "test"))
    ]
    if len(runs) != 1:
        found = f"several: {listing(run.path for run in runs)}" if runs else "no finished one"
        raise HypnotorchError(
            f"ssl.encoder={given} must hold one run of seed {config.seed} and fold {own['fold']}, "
            f"with this run's data.split. It has {found}."
        )
    return str(runs[0].model)


def own_source_files(config: DictConfig) -> list[Path]:
    """Return the files of the config's classes that are in no installed package."""
    plain: Any = OmegaConf.to_container(config)
    targets = [str(value) for key, value in flatten(plain).items() if key.endswith("_target_")]
    modules = {target.rpartition(".")[0] for target in (*targets, str(plain.get("network")))}
    installed = [
        *site.getsitepackages(),
        site.getusersitepackages(),
        str(Path(__file__).parents[1]),
    ]
    files = (getattr(sys.modules.get(name), "__file__", None) for name in sorted(modules))
    paths = [Path(file) for file in files if file]
    return [path for path in paths if not any(path.is_relative_to(own) for own in installed)]
