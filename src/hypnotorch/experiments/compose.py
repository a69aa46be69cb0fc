"""From overrides as they are typed to a composed config, with Hydra's errors reworded."""

import difflib
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any

import hydra
from hydra.core.singleton import Singleton
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hypnotorch.compat.configs import with_newer_keys
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.options import flatten

CONFIGS = "hypnotorch.configs"

_PATH_OVERRIDE = re.compile(
    r"(\+*(?:resume|init|data\.(?:root|roots\.\w+|cache_dir|manifest|teacher|split\.file)|ssl\.encoder"
    r"|model\.net\.pretrained|hydra\.(?:run|sweep)\.dir))=(.+)"
)

# For an overlay that sweeps over the entries of a list: [a, b] gives the sweep ['a'],['b'].
OmegaConf.register_new_resolver(
    "each_of", lambda items: ",".join(f"[{_quote(str(item))}]" for item in items), replace=True
)


def compose(overrides: Sequence[str], config_dirs: Sequence[str] = ()) -> DictConfig:
    """Return the config with its `hydra` node, whether or not a Hydra program is running."""
    folders = ",".join(_quote(f"file://{Path(folder).absolute()}") for folder in config_dirs)
    instances, Singleton._instances = Singleton._instances, _registries()
    try:
        with (
            reword_hydra_errors(overrides),
            hydra.initialize_config_module(CONFIGS, version_base="1.3"),
        ):
            searched = [f"hydra.searchpath=[{folders}]"]
            return hydra.compose("train", [*overrides, *searched], return_hydra_config=True)
    finally:
        Singleton._instances = _registries() | instances


def _registries() -> dict[type, Any]:
    """Return those of Hydra's singletons that are filled once for the whole process."""
    names = ("ConfigStore", "Plugins", "SourcesRegistry")
    return {kind: one for kind, one in Singleton._instances.items() if kind.__name__ in names}


def resolve(config: DictConfig, choices: Any) -> DictConfig:
    """Return the config without Hydra's node. A nameless model or task is named after its file."""
    keys = [str(key) for key in config if key != "hydra"]
    with reword_hydra_errors([]):
        resolved: Any = OmegaConf.to_container(
            OmegaConf.masked_copy(config, keys), resolve=True, throw_on_missing=True
        )
    for group in ("model", "ssl"):
        resolved[group]["name"] = resolved[group]["name"] or choices[group]
    return DictConfig(with_newer_keys(resolved))


def model_defaults(name: str, config_dirs: Sequence[str]) -> DictConfig:
    """Return the `model` node that `model=NAME` gives without any override."""
    config = compose([f"model={name}"], config_dirs)
    return DictConfig(resolve(config, config.hydra.runtime.choices).model)


def key_of(override: str) -> str:
    """Return the key of an override like `+trainer.max_time=60`."""
    return override.lstrip("+~").partition("=")[0]


def has_model_config(name: str, config_dirs: Sequence[str]) -> bool:
    """Whether `model=NAME` exists."""
    folders = [resources.files(CONFIGS), *map(Path, config_dirs)]
    is_simple = re.fullmatch(r"[\w-]+", name) is not None
    return is_simple and any((folder / "model" / f"{name}.yaml").is_file() for folder in folders)


def prepare_overrides(
    arguments: Sequence[str], config_dirs: Sequence[str], sweeping: bool
) -> list[str]:
    """Quote paths, and add the `model=` of a model that the run starts from, if its file says.

    Hydra refuses a key that the chosen `model=` lacks, so the choice must come before it looks.
    """
    quoted = [_quote_paths(argument, sweeping) for argument in arguments]
    values = {key_of(argument): argument.partition("=")[2] for argument in arguments}
    source = values.get("init") or values.get("ssl.encoder")
    chosen = values.keys() & {"model", "experiment"}
    if source and sweeping and not Path(source).exists():
        source = source.partition(",")[0]
    name = _saved_model_name(source.strip("'\"")) if source and not chosen else None
    if name and has_model_config(name, config_dirs):
        place = next(i for i, a in enumerate(arguments) if key_of(a) in ("init", "ssl.encoder"))
        quoted.insert(place, f"model={name}")
    if "model=braindecode" in quoted:  # Its arguments differ by class, so its file lists none.
        quoted = [re.sub(r"^(?=model\.net\.(?!name=|pretrained=))", "++", a) for a in quoted]
    return quoted


def _saved_model_name(source: str) -> str | None:
    folder = Path(source).expanduser()
    in_sweep = sorted(folder.glob("*/model/config.json"))[:1] if folder.is_dir() else []
    for path in (folder / "config.json", folder / "model" / "config.json", *in_sweep):
        with suppress(OSError, ValueError, KeyError, TypeError):  # Loading it reports an error.
            name = str(json.loads(path.read_bytes())["trained_on"]["recipe"])
            return "braindecode" if name.startswith("braindecode-") else name
    return "robustsleepnet" if re.fullmatch(r"robustsleepnet[\w-]*", source) else None


def _quote_paths(argument: str, sweeping: bool) -> str:
    """Quote a path for Hydra, whose grammar rejects accents, brackets and much else."""
    match = _PATH_OVERRIDE.fullmatch(argument)
    if not match or match[2] == "null" or match[2][0] in "'\"" or "${" in match[2]:
        return argument
    key, value = match.groups()
    if Path(value).exists():
        return f"{key}={_quote(value)}"
    if value[0] + value[-1] == "[]":
        if re.search(r"['\"\[\]]", value[1:-1]):
            return argument
        return f"{key}=[{','.join(_quote(path.strip()) for path in value[1:-1].split(','))}]"
    return f"{key}={','.join(map(_quote, value.split(',') if sweeping else [value]))}"


def _quote(path: str) -> str:
    """Hydra reads backslashes as they are, except before a quote, as at the end of D:\\psg\\."""
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + (m[2] and "\\'"), path) + "'"


@contextmanager
def reword_hydra_errors(arguments: Sequence[str]) -> Iterator[None]:
    """Turn Hydra's errors into one line with a way out."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise HypnotorchError(_reworded(error, arguments)) from error


def _reworded(error: Exception, arguments: Sequence[str]) -> str:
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
        groups = [a for a in arguments if re.fullmatch(r"(model|data|ssl|trainer|logger)=\w+", a)]
        known: Any = {}
        with suppress(HypnotorchError):
            known = OmegaConf.to_container(compose(groups))
            del known["hydra"]
        keys = [*flatten(known), *known, "experiment"]
        # A key with a level left out is likelier than one with a letter wrong.
        start, _, name = mistyped[1].rpartition(".")
        close = [key for key in keys if key.startswith(start) and key.endswith(f".{name}")]
        close.sort(key=lambda key: ".train." not in key)
        close = close or difflib.get_close_matches(mistyped[1], keys, 1, cutoff=0.75)
        hint = f"Did you mean {close[0]}?" if close else "`--help` lists the keys."
        return (
            f"There is no config key {mistyped[1]}. {hint} (To add a key, write +{mistyped[1]}=...)"
        )
    return " ".join(line.strip() for line in text.split("\n\n")[0].splitlines())
