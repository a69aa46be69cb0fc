"""A run's nights, stored and split. Plain data, which a task can keep and a worker can copy."""

from dataclasses import dataclass, field

import numpy as np

from hypnotorch.data.nights import InputSpec, PreparedNight
from hypnotorch.data.options import DataOptions
from hypnotorch.data.samplers import keep_labels
from hypnotorch.data.splits import Split
from hypnotorch.hypnogram import Stages, StageSet


@dataclass(frozen=True)
class PreparedData:
    """A run's nights, stored and split."""

    nights: list[PreparedNight]
    split: Split
    options: DataOptions
    input_spec: InputSpec  # with the channels that were chosen
    warnings: list[str] = field(default_factory=list)

    def part(self, name: str) -> list[PreparedNight]:
        """Return the nights of "train", "val" or "test"."""
        subjects = set(getattr(self.split, name))
        return [night for night in self.nights if night.subject in subjects]

    @property
    def stage_set(self) -> StageSet:
        """The stages that the run tells apart."""
        return self.options.stage_set

    @property
    def simulated(self) -> bool:
        """Whether any night is simulated."""
        return any(night.simulated for night in self.nights)

    @property
    def channels(self) -> list[str]:
        """Every channel that some night is read on."""
        return list(dict.fromkeys(name for night in self.nights for name in night.channels))

    @property
    def n_chans(self) -> int:
        """The most channels that the network reads at once."""
        return max(len(night.groups[0]) for night in self.nights)

    def training_labels(self, seed: int) -> Stages:
        """Return the labels that training may see, for the training nights one after another."""
        labels = np.concatenate([night.stages for night in self.part("train")])
        budget = self.options.labels_per_class
        return labels if budget is None else keep_labels(labels, budget, seed)
