"""The samplings for pretext tasks, which need no hypnogram."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator
from typing_extensions import override

from hypnotorch.data.samplers import BatchSampler, Indices, Samples
from hypnotorch.data.sampling import EpochIndex, Sampling
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.naming import option

log = logging.getLogger(__name__)


class PretextSampling(Sampling):
    """The base class of the samplings without stages. A subclass gives `draw`.

    Training samples are drawn anew in each pass, and held-out ones are fixed.
    """

    needs_labels: ClassVar[bool] = False

    samples_per_recording: int = Field(2000, ge=2)

    @abstractmethod
    def draw(self, nights: Sequence[Indices], rng: Generator, epoch_seconds: float) -> Samples:
        """Return a pass's samples as `(samples, windows)` epochs, and their labels.

        Each night is the rising numbers of its usable epochs. They count true time, so a gap
        shows as a jump. The same nights must always give as many samples.
        """

    def suffices(self, night: Indices, alone: bool, epoch_seconds: float) -> bool:
        """Whether a night can give samples. It is `alone` if its split has no other."""
        return True

    def requirement(self) -> str:
        """Return what completes "too short for", for a night that does not suffice."""
        return "this task"

    @override
    def sampler(self, index: EpochIndex, batch_size: int, seed: int) -> BatchSampler | None:
        nights, short, seconds = [], [], index.epoch_seconds
        for name, (first, stop) in zip(index.names, pairwise(index.bounds), strict=True):
            night = first + np.flatnonzero(index.usable[first:stop])
            if self.suffices(night, len(index.names) == 1, seconds):
                nights.append(night)
            else:
                short.append(name)
        if short:
            log.warning(
                f"Skipped in the pretext task as too short for {self.requirement()}: "
                f"{listing(short)}."
            )
        if len(nights) > 1 or (nights and self.suffices(nights[0], True, seconds)):
            draw = partial(self.draw, nights, epoch_seconds=seconds)
            return _DrawnSampler(source=draw, batch_size=batch_size, seed=seed)
        if index.part == "train":
            raise HypnotorchError(
                f"Every training recording is too short for {self.requirement()}. "
                "Add longer ones, or lower that."
            )
        return None


@dataclass(kw_only=True)
class _DrawnSampler(BatchSampler):
    source: Callable[[Generator], Samples]

    @override
    def draw(self, rng: Generator) -> Samples:
        return self.source(rng)


class UnlabelledEpochs(PretextSampling):
    """Single epochs as `(batch, channels, samples)`, up to `samples_per_recording` of a night."""

    @property
    @override
    def single(self) -> bool:
        return True

    @override
    def draw(self, nights: Sequence[Indices], rng: Generator, epoch_seconds: float) -> Samples:
        drawn = [rng.permutation(night)[: self.samples_per_recording] for night in nights]
        epochs = np.concatenate(drawn)[:, None]
        return epochs, np.full(epochs.shape, UNSCORED)


class _WithNegatives(PretextSampling):
    same_recording_negatives: bool = True

    @override
    def sampler(self, index: EpochIndex, batch_size: int, seed: int) -> BatchSampler | None:
        check_negatives(self.same_recording_negatives, index.part, len(index.names))
        return super().sampler(index, batch_size, seed)


class Pairs(_WithNegatives):
    """Two epochs that are near in time (label 1) or far apart (label 0), equally often.

    Args:
        tau_pos_seconds: At most this far apart is near.
        tau_neg_seconds: More than this is far.
        same_recording_negatives: If false, a far epoch comes from another night.
    """

    n_windows: ClassVar[int] = 2

    tau_pos_seconds: float = Field(60, gt=0)
    tau_neg_seconds: float = 900

    @model_validator(mode="after")
    def _check_distances(self) -> Self:
        if self.tau_pos_seconds > self.tau_neg_seconds:
            raise ValueError(
                "it needs tau_pos_seconds ≤ tau_neg_seconds, and they are "
                f"{self.tau_pos_seconds:g} and {self.tau_neg_seconds:g}"
            )
        return self

    @override
    def requirement(self) -> str:
        return option("tau_neg_seconds", self.tau_neg_seconds)

    @override
    def suffices(self, night: Indices, alone: bool, epoch_seconds: float) -> bool:
        if self.tau_pos_seconds < (least := epoch_seconds * (self.n_windows - 1)):
            raise HypnotorchError(
                f"{self.n_windows} windows need {option('tau_pos_seconds', least)} or more."
            )
        line = NightTimeline(night, self, epoch_seconds)
        return line.suffices(alone or self.same_recording_negatives)

    @override
    def draw(self, nights: Sequence[Indices], rng: Generator, epoch_seconds: float) -> Samples:
        same = self.same_recording_negatives or len(nights) == 1
        near, far = [], []
        for own, night in enumerate(nights):
            line = NightTimeline(night, self, epoch_seconds)
            n_near = (self.samples_per_recording + own % 2) // 2  # An odd one alternates.
            n_far = self.samples_per_recording - n_near
            others = None if same else draw_from_other_nights(nights, own, n_far, rng)
            near.append(line.positives(n_near, rng))
            far.append(line.negatives(n_far, rng, others))
        epochs = np.concatenate(near + far)
        return epochs, (np.arange(len(epochs)) < sum(map(len, near))).astype(np.int64)


class Triples(Pairs):
    """Two near epochs around one that lies between them (label 1) or far from both (label 0)."""

    n_windows: ClassVar[int] = 3


class Stretches(_WithNegatives):
    """CPC's sampling: `n_context + n_predicted` epochs in a row, and then `n_negatives` others.

    The labels say where among the candidates each true epoch is to stand. At one fixed place, κ
    would always be 0 and ties would count as hits.
    """

    samples_per_recording: int = Field(200, ge=2)
    n_context: int = Field(6, ge=1)
    n_predicted: int = Field(4, ge=1)
    n_negatives: int = Field(10, ge=1)

    @property
    def length(self) -> int:
        """The epochs in a stretch."""
        return self.n_context + self.n_predicted

    @override
    def requirement(self) -> str:
        return f"a run of {self.length} epochs ({option('n_context')} and {option('n_predicted')})"

    @override
    def suffices(self, night: Indices, alone: bool, epoch_seconds: float) -> bool:
        return len(night) > self.length and len(self._starts(night)) > 0

    @override
    def draw(self, nights: Sequence[Indices], rng: Generator, epoch_seconds: float) -> Samples:
        samples, shape = [], (self.samples_per_recording, self.n_negatives)
        for own, night in enumerate(nights):
            starts = rng.choice(self._starts(night), (shape[0], 1))
            if self.same_recording_negatives or len(nights) == 1:
                picks = rng.integers(len(night) - self.length, size=shape)
                negatives = night[np.where(picks < starts, picks, picks + self.length)]
            else:
                negatives = draw_from_other_nights(nights, own, shape, rng)
            samples.append(np.hstack([night[starts + np.arange(self.length)], negatives]))
        epochs = np.concatenate(samples)
        places = np.arange(len(epochs) * self.n_predicted) % (1 + self.n_negatives)
        return epochs, places.reshape(len(epochs), -1)

    def _starts(self, night: Indices) -> Indices:
        """Return the places in `night` at which a stretch crosses no gap."""
        reach = self.length - 1
        return np.flatnonzero(night[reach:] - night[:-reach] == reach)


def draw_from_other_nights(
    nights: Sequence[Indices], own: int, size: Any, rng: Generator
) -> Indices:
    """Draw epochs from every night but one."""
    return rng.choice(np.concatenate([n for index, n in enumerate(nights) if index != own]), size)


def check_negatives(same_recording: bool, part: str, n_nights: int) -> None:
    """Refuse to train on negatives from other recordings where there is only one."""
    if same_recording or n_nights != 1:
        return
    if part == "train":
        raise HypnotorchError(
            f"{option('same_recording_negatives', False)} needs a second training recording."
        )
    log.info(f"The {part} split has one recording, so its negatives come from that one.")


class NightTimeline:
    """One night's usable epochs, and for each of them which others are near and far.

    Distances are taken on the grid, where gaps and dropped epochs keep their place.
    """

    def __init__(self, epochs: Indices, sampling: Pairs, epoch_seconds: float) -> None:
        size = sampling.n_windows
        self.epochs, self.size = epochs, size
        tau_pos, tau_neg = (
            round(seconds / epoch_seconds, 6)
            for seconds in (sampling.tau_pos_seconds, sampling.tau_neg_seconds)
        )
        times = self.epochs
        own = np.arange(len(times))
        self.near_stop = np.searchsorted(times, times + tau_pos, side="right")
        self.far_before = np.searchsorted(times, times - tau_neg, side="left")
        self.far_after = np.searchsorted(times, times + tau_neg, side="right")
        # A pair needs one near epoch ahead, and a triple two, so that one can lie between.
        self.with_near = own[self.near_stop - own >= size]
        last = self.near_stop - 1 if size == 3 else own
        with_far = own[(self.far_before > 0) | (self.far_after[last] < len(times))]
        self.with_far = np.intersect1d(with_far, self.with_near) if size == 3 else with_far

    def suffices(self, same_recording: bool) -> bool:
        """Whether the night has near epochs, and if need be far ones."""
        return len(self.with_near) > 0 and (len(self.with_far) > 0 or not same_recording)

    def positives(self, count: int, rng: Generator) -> Indices:
        """Draw `count` near pairs, or ordered triples."""
        first, last = self._anchors(self.with_near, count, rng)
        between = [rng.integers(first + 1, last)] if self.size == 3 else []
        return self.epochs[np.stack([first, *between, last], axis=1)]

    def negatives(self, count: int, rng: Generator, others: Indices | None) -> Indices:
        """Draw `count` samples whose second epoch is far: one of this night, or of `others`."""
        starts = self.with_far if others is None else self.with_near
        if self.size == 3:
            first, last = self._anchors(starts, count, rng)
        else:
            first = last = rng.choice(starts, count)
        if others is None:
            before, after = self.far_before[first], self.far_after[last]
            pick = rng.integers(before + len(self.epochs) - after)
            others = self.epochs[np.where(pick < before, pick, pick - before + after)]
        return np.stack([self.epochs[first], others, self.epochs[last]][: self.size], axis=1)

    def _anchors(self, starts: Indices, count: int, rng: Generator) -> Samples:
        first = rng.choice(starts, count)
        return first, rng.integers(first + self.size - 1, self.near_stop[first])
