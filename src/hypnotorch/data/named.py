"""Sources by their names, and the keys that choose and read their nights."""

import os
import pkgutil
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from hypnotorch.data.options import DataOptions
from hypnotorch.data.sources.joined import Joined, Member
from hypnotorch.data.sources.source import Source, path_parts
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.naming import as_argument
from hypnotorch.options import name_config_errors

OneSource = str | os.PathLike[str] | Source
AnySource = OneSource | Sequence[OneSource]

_FILES = resources.files("hypnotorch.configs") / "data"
_NESTED = {
    "stage_column": ("hypnogram", "stage_column"),
    "stage_map": ("hypnogram", "stage_map"),
    "hypnogram_epoch_seconds": ("hypnogram", "epoch_seconds"),
    "hypnogram_offset": ("hypnogram", "offset"),
    "folds": ("split", "folds"),
}


def as_data_argument(name: str, value: Any) -> str:
    """Spell an option as `SleepDataModule` takes it."""
    if name in _NESTED:
        group, key = _NESTED[name]
        return f"{group}={{{key!r}: {'...' if value is ... else repr(value)}}}"
    return as_argument("epoch_seconds" if name == "own_epoch_seconds" else name, value)


def read_data_keys(keys: Mapping[str, Any], prefix: str = "") -> tuple[Source, DataOptions]:
    """Return the source that `_target_` names with its own keys, and the keys that all share."""
    own = {key: _expanded(key, value) for key, value in keys.items()}
    shared = {key: own.pop(key) for key in DataOptions.model_fields if key in own}
    with name_config_errors(prefix, DataOptions):
        options = DataOptions(**shared)
        options.hypnogram_options()
        if options.channels:
            options.leads.check_named_channels(name for slot in options.slots for name in slot)
        target = own.pop("_target_")
        if isinstance(target, Source):
            return type(target)(**dict(target) | own) if own else target, options
        return _source_class(target)(**own), options


def keys_of(source: AnySource) -> dict[str, Any]:
    """Return the keys that a folder, a cohort's name, a Source or a list of them stands for."""
    if isinstance(source, Source):
        return {"_target_": source, "name": type(source).__name__.lower()}
    if isinstance(source, str | os.PathLike):
        if _is_name(source):
            return _read_file(str(source))
        if not Path(source).expanduser().is_dir():
            raise HypnotorchError(
                f"{source} is neither a folder nor a cohort. The cohorts are "
                f"{listing(cohort_names(), most=30)}."
            )
        return _read_file("folder") | {"root": source}
    if not isinstance(source, list | tuple) or not source:
        raise HypnotorchError(
            f"The data is {source!r}. Give a folder, a cohort's name, a Source or a list of them."
        )
    each = [keys_of(one) for one in source]
    if not any(isinstance(one, Source) or _is_name(one) for one in source):
        return each[0] | {"root": list(source)}
    return {"_target_": Joined(members=list(map(_member, each))), "name": "cohorts"}


def cohort_names() -> list[str]:
    """Return the names of the cohorts that hypnotorch knows."""
    return sorted({file.name.removesuffix(".yaml") for file in _FILES.iterdir()} - {"folder"})


def _source_class(target: str) -> Any:
    try:
        return pkgutil.resolve_name(target)
    except (AttributeError, ValueError) as error:
        raise ImportError(error) from error


def _is_name(source: Any) -> bool:
    return isinstance(source, str) and source in cohort_names()


def _read_file(name: str) -> dict[str, Any]:
    own = yaml.safe_load((_FILES / f"{name}.yaml").read_text(encoding="utf-8"))
    keys: dict[str, Any] = {}
    for base in own.pop("defaults", ()):
        keys |= {} if base == "_self_" else _read_file(base)
    return keys | dict(own)


def _member(keys: dict[str, Any]) -> Member:
    source, options = read_data_keys(keys)
    is_folder = options.name == "folder" and isinstance(source.root, Path)
    name = path_parts(source.root or Path())[-1] if is_folder else options.name
    return Member(name, source, options.subjects, options.wake_margin_minutes)


def _expanded(key: str, value: Any) -> Any:
    """Expand the ~ in a path, which shells leave alone after an equals sign."""
    if key not in ("root", "cache_dir", "manifest") or value is None:
        return value
    if isinstance(value, list):
        return [_expanded(key, item) for item in value]
    return Path(str(value)).expanduser()
