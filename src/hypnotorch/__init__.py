"""Train, compare and apply sleep-staging networks for EEG."""

import importlib
from typing import TYPE_CHECKING, Any

from hypnotorch.errors import HypnotorchError

if TYPE_CHECKING:
    from hypnotorch.agreement.api import Agreement, agree
    from hypnotorch.experiments.api import Run, build, train
    from hypnotorch.scoring import ScoredNight, embed, score

__version__ = "0.3.0"
__all__ = [
    "Agreement",
    "HypnotorchError",
    "Run",
    "ScoredNight",
    "agree",
    "build",
    "embed",
    "score",
    "train",
]


def __getattr__(name: str) -> Any:
    # Most of these need torch, which `--help` and `inspect` should not wait for.
    if name in ("Run", "build", "train"):
        return getattr(importlib.import_module("hypnotorch.experiments.api"), name)
    if name in ("Agreement", "agree"):
        return getattr(importlib.import_module("hypnotorch.agreement.api"), name)
    if name in __all__:
        return getattr(importlib.import_module("hypnotorch.scoring"), name)
    raise AttributeError(f"module 'hypnotorch' has no attribute {name!r}")
