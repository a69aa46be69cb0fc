"""Train, compare and apply sleep-staging networks for EEG."""

import importlib
from typing import TYPE_CHECKING, Any

from hypnotorch.errors import HypnotorchError

if TYPE_CHECKING:
    from hypnotorch.agreement.api import Agreement, agree
    from hypnotorch.data.batch import Batch
    from hypnotorch.data.datamodule import SleepDataModule
    from hypnotorch.experiments.api import Run, build, train
    from hypnotorch.scoring import ScoredNight, embed, score
    from hypnotorch.tasks.contrastive import SimClrModule, SupervisedContrastiveModule
    from hypnotorch.tasks.pretext import ClassifyingPretextModule, PretextModule
    from hypnotorch.tasks.probe import LinearProbeModule
    from hypnotorch.tasks.staging import StagingModule
    from hypnotorch.tasks.task import SleepModule
    from hypnotorch.tasks.temporal import (
        CpcModule,
        RelativePositioningModule,
        TemporalShufflingModule,
    )

__version__ = "0.4.0"
__all__ = [
    "Agreement",
    "Batch",
    "ClassifyingPretextModule",
    "CpcModule",
    "HypnotorchError",
    "LinearProbeModule",
    "PretextModule",
    "RelativePositioningModule",
    "Run",
    "ScoredNight",
    "SimClrModule",
    "SleepDataModule",
    "SleepModule",
    "StagingModule",
    "SupervisedContrastiveModule",
    "TemporalShufflingModule",
    "agree",
    "build",
    "embed",
    "score",
    "train",
]

# Most of these need torch, which `--help` and `inspect` should not wait for.
_MODULES = {
    "agreement.api": ("Agreement", "agree"),
    "data.batch": ("Batch",),
    "data.datamodule": ("SleepDataModule",),
    "experiments.api": ("Run", "build", "train"),
    "scoring": ("ScoredNight", "embed", "score"),
    "tasks.contrastive": ("SimClrModule", "SupervisedContrastiveModule"),
    "tasks.pretext": ("ClassifyingPretextModule", "PretextModule"),
    "tasks.probe": ("LinearProbeModule",),
    "tasks.staging": ("StagingModule",),
    "tasks.task": ("SleepModule",),
    "tasks.temporal": ("CpcModule", "RelativePositioningModule", "TemporalShufflingModule"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"hypnotorch.{module}"), name)
    raise AttributeError(f"module 'hypnotorch' has no attribute {name!r}")
