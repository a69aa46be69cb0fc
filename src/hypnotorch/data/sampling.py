"""The samplings for staging: which epochs make a training batch."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

from pydantic import Field
from typing_extensions import override

from hypnotorch.data import samplers
from hypnotorch.data.samplers import BatchSampler, Indices
from hypnotorch.hypnogram import Stages
from hypnotorch.options import Options
from hypnotorch.preprocessing import Mask


class EpochIndex(NamedTuple):
    """All that a sampling knows of a split: its nights' epochs, numbered one after another."""

    part: str  # "train", "val" or "test"
    names: list[str]  # of the nights
    bounds: Indices  # where each night begins, and where the last one ends
    cohorts: Indices  # of each night
    labels: Stages  # of each epoch
    usable: Mask  # whether an epoch has any signal
    epoch_seconds: float


class Sampling(Options):
    """The base class of every sampling. A subclass gives `sampler`.

    Args:
        augmentations: Random changes to each training sample.
        views: Copies of each sample, augmented apart and joined on the axis of epochs.
    """

    needs_labels: ClassVar[bool] = True  # If so, a held-out batch is a whole night.

    augmentations: list[Any] = Field(default_factory=list)
    views: int = Field(1, ge=1)

    @property
    def single(self) -> bool:
        """Whether a sample is one epoch, so that a batch has no axis of epochs."""
        return False

    @abstractmethod
    def sampler(self, index: EpochIndex, batch_size: int, seed: int) -> BatchSampler | None:
        """Return the sampler of a split, or None if it has nothing to draw."""


class _ScoredSampling(Sampling):
    cohort_balance: float = Field(0, ge=0, le=1)

    def _shared(self, index: EpochIndex, batch_size: int, seed: int) -> dict[str, Any]:
        known = {"labels": index.labels, "bounds": index.bounds, "cohorts": index.cohorts}
        return known | {
            "cohort_balance": self.cohort_balance,
            "batch_size": batch_size,
            "seed": seed,
        }


class Epochs(_ScoredSampling):
    """Every scored epoch once a pass, as `(batch, channels, samples)`.

    Args:
        context: Unlabelled neighbours on each side. Any number, 0 too, adds an axis of epochs.
        past: Further unlabelled epochs before it. They too add that axis.
        oversample: Repeat each stage's epochs until they match the commonest.
        cohort_balance: 0 draws cohorts by their size, and 1 evenly.
    """

    context: int | None = Field(None, ge=0)
    past: int | None = Field(None, ge=0)
    oversample: bool = False

    @property
    @override
    def single(self) -> bool:
        return self.context is None and self.past is None

    @override
    def sampler(self, index: EpochIndex, batch_size: int, seed: int) -> BatchSampler:
        shared = self._shared(index, batch_size, seed)
        return samplers.EpochSampler(
            context=self.context or 0, past=self.past or 0, oversample=self.oversample, **shared
        )


class Sequences(_ScoredSampling):
    """Each night cut into sequences of `length` epochs, at other places in each pass.

    Args:
        step: Epochs from one sequence's start to the next. By default they do not overlap.
    """

    length: int = Field(ge=1)
    step: int | None = Field(None, ge=1)

    @override
    def sampler(self, index: EpochIndex, batch_size: int, seed: int) -> BatchSampler:
        shared = self._shared(index, batch_size, seed)
        return samplers.SequenceSampler(length=self.length, step=self.step, **shared)


class BalancedSequences(_ScoredSampling):
    """U-Sleep's sampling: sequences around epochs that are drawn evenly from the stages."""

    length: int = Field(ge=1)

    @override
    def sampler(self, index: EpochIndex, batch_size: int, seed: int) -> BatchSampler:
        shared = self._shared(index, batch_size, seed)
        return samplers.BalancedSequenceSampler(length=self.length, **shared)


class ConsecutiveSequences(Sampling):
    """TinySleepNet's sampling: each row of a batch goes on where it stopped in the last one."""

    length: int = Field(ge=1)

    @override
    def sampler(self, index: EpochIndex, batch_size: int, seed: int) -> BatchSampler:
        return samplers.ConsecutiveSequenceSampler(
            length=self.length,
            labels=index.labels,
            bounds=index.bounds,
            batch_size=batch_size,
            seed=seed,
        )


class Nights(Sampling):
    """Each scored night whole and in order, as a batch of its own. It takes no augmentations."""

    augmentations: list[Any] = Field(default_factory=list, max_length=0)
    views: int = Field(1, ge=1, le=1)

    @override
    def sampler(self, index: EpochIndex, batch_size: int, seed: int) -> None:
        return None
