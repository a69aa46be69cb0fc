"""Write config.md and api.md from the configs and the docstrings. Run it as `make docs`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

import hypnotorch
from hypnotorch import data, models
from hypnotorch.data import augmentations
from hypnotorch.data.named import described_cohorts
from hypnotorch.options import flatten

DOCS = Path(__file__).parent
CONFIGS = DOCS.parent / "configs"
GROUPS = ("data", "model", "ssl", "trainer", "logger", "experiment")
KEY_LINE = re.compile(r"( *)([\w]+):(.*?)(?:  # (.*))?")

CONFIG_HEAD = """\
# Config keys

Set any key on the command line as `KEY=VALUE`, and choose a group's option as `GROUP=OPTION`. \
`make docs` writes this page from the files in `configs/`.
"""
API_HEAD = """\
# Python API

`make docs` writes this page from the docstrings. Bad input raises `hypnotorch.HypnotorchError`.
"""


def read_keys(path: Path, group: str) -> Iterator[tuple[str, Any, str]]:
    """Yield each key of a config file, with its value and the comment beside it."""
    config, parents = OmegaConf.to_container(OmegaConf.load(path)), []
    for line in path.read_text(encoding="utf-8").splitlines():
        if not (match := KEY_LINE.fullmatch(line)):
            continue
        parents[len(match[1]) // 2 :] = [match[2]]
        if parents[0] in ("defaults", "hydra"):
            continue
        value: Any = config
        for name in parents:
            value = value[name]
        key = ".".join(filter(None, [group, *parents]))
        if isinstance(value, dict) and value and match[3].strip() and not match[4]:
            yield from ((inner, item, "") for inner, item in flatten({key: value}).items())
        elif match[3].strip() or not isinstance(value, dict):
            yield key, value, match[4] or ""


def as_typed(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {as_typed(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_typed, value))}]"
    return {"None": "null", "True": "true", "False": "false"}.get(str(value), str(value))


def config_page() -> str:
    sections = [("Keys of every run", CONFIGS / "train.yaml", "")]
    for group in GROUPS:
        for path in sorted((CONFIGS / group).glob("*.yaml")):
            if group != "data" or path.stem not in described_cohorts():  # cohorts.md has those.
                prefix = "" if group == "experiment" else group
                sections.append((f"`{group}={path.stem}`", path, prefix))
    keys = {path: list(read_keys(path, group)) for _, path, group in sections}
    # A key without a comment of its own has that of the first file that explains it.
    meanings = {key: text for own in reversed(keys.values()) for key, _, text in own if text}
    lines = [CONFIG_HEAD]
    for title, path, _ in sections:
        lines.append(f"## {title}\n")
        if about := re.match(r"(?:# @.*\n)?((?:# .*\n)+)", path.read_text(encoding="utf-8")):
            lines.append(" ".join(line[2:] for line in about[1].splitlines()) + "\n")
        if keys[path]:
            lines += ["| Key | Value | Meaning |", "|---|---|---|"]
        for key, value, text in keys[path]:
            like = key.replace("pretrain", "train").replace("fine_tune", "train")
            text = text or meanings.get(key) or meanings.get(like.replace(".large.", ".small."), "")
            text = "a published score" if key.startswith("published.") else text
            lines.append(f"| `{key}` | `{as_typed(value)}` | {text} |")
        lines.append("")
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines))


def call_of(name: str, thing: Any) -> str:
    """Return how a function or a class is called, without the annotations."""
    if hasattr(thing, "model_fields"):
        fields = (
            key
            if field.is_required()
            else f"{key}={field.get_default(call_default_factory=True)!r}"
            for key, field in thing.model_fields.items()
        )
        return f"{name}({', '.join(fields)})"
    if isinstance(thing, property) or (isinstance(thing, type) and issubclass(thing, Exception)):
        return name
    signature = inspect.signature(thing.__init__ if isinstance(thing, type) else thing)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for key, parameter in signature.parameters.items()
        if key != "self" and not key.startswith("_")
    ]
    return f"{name}{inspect.Signature(parameters)}"


def describe(name: str, thing: Any) -> Iterator[str]:
    text, _, arguments = (inspect.getdoc(thing) or "").partition("\n\nArgs:\n")
    yield f"### {name}\n\n`{call_of(name, thing)}`\n\n{text}\n"
    for match in re.finditer(r"^    (\w[\w, ]*): (.*(?:\n        .*)*)", arguments, re.MULTILINE):
        yield f"- `{match[1]}`: {' '.join(match[2].split())}"
    if not isinstance(thing, type) or issubclass(thing, augmentations.RandomAugmentation):
        return
    for key, member in vars(thing).items():
        function = getattr(member, "__func__", member)
        is_callable = isinstance(function, property) or inspect.isfunction(function)
        if is_callable and function.__doc__ and not key.startswith("_"):
            method = member if isinstance(member, property) else getattr(thing, key)
            call = call_of(f".{key}", method)
            yield f"- `{call}`: {function.__doc__.splitlines()[0]}"


def api_page() -> str:
    kinds = [kind.__name__ for kind in augmentations.RandomAugmentation.__subclasses__()]
    own = [name for name in kinds if name in vars(augmentations)]
    lines = [API_HEAD]
    for module, names in (
        (hypnotorch, hypnotorch.__all__),
        (data, data.__all__),
        (models, models.__all__),
        (augmentations, own),
    ):
        lines.append(f"## {module.__name__}\n")
        for name in names:
            lines += [*describe(name, getattr(module, name)), ""]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines))


PAGES = {"config.md": config_page, "api.md": api_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (DOCS / name).write_text(page(), encoding="utf-8")
