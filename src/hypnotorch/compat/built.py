"""What `hypnotorch.build` has promised of its module since release 0.2."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from lightning import Callback, Trainer

from hypnotorch.data.datamodule import SleepDataModule


def add_members(phases: Sequence[Any]) -> None:
    """Give each module `earlier_phases` and `batch_size`, and let all share one DataModule."""
    for number, phase in enumerate(phases):
        module = phase.module
        module.earlier_phases = tuple(earlier.module for earlier in phases[:number])
        module.batch_size = phase.data.batch_size
        callback = _FollowModule(phase.data, switches=len(phases) > 1)
        module.configure_callbacks = partial(_with, callback, module.configure_callbacks)


def without_plateau(job: Any) -> Any:
    """Return the job without its recipes' plateau rule, which is up to the caller's Trainer."""
    config = copy.deepcopy(job.config)
    for recipe in (config.model.train, config.model.pretrain, config.ssl):
        if recipe and recipe.get("plateau"):
            recipe.plateau = None
    return job if config == job.config else replace(job, config=config)


def _with(callback: Callback, own: Callable[[], Any]) -> list[Callback]:
    others = own()
    return [callback, *(others if isinstance(others, Sequence) else [others])]


class _FollowModule(Callback):
    """Gives the DataModule the module's batch size, and the sampling of its phase."""

    def __init__(self, data: SleepDataModule, switches: bool) -> None:
        self.phase, self.sampling, self.batch_size = data.phase, data.sampling, data.batch_size
        self.switches = switches

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        data = getattr(trainer, "datamodule", None)
        if stage != "fit" or not isinstance(data, SleepDataModule):
            return
        switches = self.switches and data.phase != self.phase
        if switches:
            data.phase, data.sampling = self.phase, self.sampling
        if switches or module.batch_size != self.batch_size:
            data.batch_size = self.batch_size = module.batch_size
