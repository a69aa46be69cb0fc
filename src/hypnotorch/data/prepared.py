"""A run's nights, stored and split. They are plain data, which a worker can copy."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hypnotorch.data.facts import NightFacts
from hypnotorch.data.nights import PreparedNight
from hypnotorch.data.options import DataOptions
from hypnotorch.data.samplers import keep_labels
from hypnotorch.data.sources.source import Cohorts
from hypnotorch.data.splits import Split
from hypnotorch.hypnogram import UNSCORED, Shares, Stages, StageSet
from hypnotorch.night import InputSpec


@dataclass(frozen=True)
class PreparedData:
    """A run's nights, stored and split."""

    nights: list[PreparedNight]
    split: Split
    options: DataOptions
    input_spec: InputSpec  # with the channels that were chosen
    cohorts: Cohorts  # the subjects of each, if there are several
    warnings: list[str] = field(default_factory=list)
    citations: list[str] = field(default_factory=list)

    def part(self, name: str) -> list[PreparedNight]:
        """Return the nights of "train", "val" or "test"."""
        return [self.nights[index] for index in self.indices(name)]

    def indices(self, name: str) -> list[int]:
        """Return the places in `nights` of those of "train", "val" or "test"."""
        subjects = set(getattr(self.split, name))
        return [index for index, night in enumerate(self.nights) if night.subject in subjects]

    @cached_property
    def facts(self) -> NightFacts:
        """The subject, cohort and covariates of each night, as numbers."""
        return NightFacts.of(self.nights, self.options.name, self.options.covariates)

    @property
    def fingerprints(self) -> list[str]:
        """The digests by which the nights are known under other names."""
        return [night.fingerprint for night in self.nights if night.fingerprint]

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
        return self.input_spec.n_chans or max(len(night.groups[0]) for night in self.nights)

    def training_labels(self, seed: int) -> Stages:
        """Return the labels that training may see, for the training nights one after another."""
        labels = np.concatenate([night.stages for night in self.part("train")])
        budget = self.options.labels_per_class
        kept = labels if budget is None else keep_labels(labels, budget, seed)
        taught = np.concatenate([night.training_stages for night in self.part("train")])
        return np.where(labels == UNSCORED, taught, kept)

    def training_targets(self) -> Shares | None:
        """Return each stage's probability beside those labels, unless all labels are hard."""
        if not (self.options.soft_labels or self.options.teacher):
            return None
        n_stages = len(self.stage_set)
        return np.concatenate([night.targets(n_stages) for night in self.part("train")])

    @property
    def n_model_labelled(self) -> int:
        """The training epochs whose stages a teacher gave."""
        return sum(int((n.training_stages != n.stages).sum()) for n in self.part("train"))
