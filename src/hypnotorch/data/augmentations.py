"""Random changes to training samples.

An augmentation is called with one sample, `(epochs, channels, samples)` in float32, and a NumPy
generator. It changes the sample in place, or returns a new one of the same shape. All its chance
must come from that generator, or a run is neither repeatable nor resumed exactly.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator
from pydantic import Field, PrivateAttr
from typing_extensions import override

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import USUAL_EPOCH_SECONDS
from hypnotorch.options import Options
from hypnotorch.recording import Signal

Augmentation = Callable[[Signal, Generator], Signal | None]


class RandomAugmentation(Options):
    """The base of an augmentation that applies to each sample with some probability."""

    probability: float = Field(0.5, ge=0, le=1)

    _epoch_seconds: float = PrivateAttr(USUAL_EPOCH_SECONDS)

    def __call__(self, x: Signal, rng: Generator) -> None:
        """Apply it to a sample, or leave that as it is."""
        if rng.random() < self.probability:
            self.apply(x, rng)

    def apply(self, x: Signal, rng: Generator) -> None:
        """Change a sample in place."""
        raise NotImplementedError


Sometimes = RandomAugmentation  # its name in release 0.2


class ReplaceStretch(RandomAugmentation):
    """U-Sleep's noise in place of a log-uniform share of the sample, on all channels."""

    probability: float = Field(0.1, ge=0, le=1)
    shortest: float = Field(0.001, gt=0, le=1)
    longest: float = Field(0.33, gt=0, le=1)
    sigma: float = Field(0.01, ge=0)

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        n_epochs, n_chans, n_times = x.shape
        total = n_epochs * n_times
        share = np.exp(rng.uniform(*np.log(sorted((self.shortest, self.longest)))))
        length = max(int(total * share), 1)
        epochs, samples = np.divmod(rng.integers(total - length + 1) + np.arange(length), n_times)
        x[epochs, :, samples] = rng.normal(0, self.sigma, (length, n_chans))


class ReplaceChannel(RandomAugmentation):
    """U-Sleep's noise in place of one channel, unless it is the only one."""

    probability: float = Field(0.1, ge=0, le=1)
    sigma: float = Field(0.01, ge=0)

    def __call__(self, x: Signal, rng: Generator) -> None:
        """Apply it, unless the sample has only one live channel."""
        if x.shape[1] > 1 and x.any(axis=(0, 2)).sum() != 1:
            super().__call__(x, rng)

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        x[:, rng.integers(x.shape[1])] = rng.normal(0, self.sigma, (len(x), x.shape[2]))


class SignFlip(RandomAugmentation):
    """An inversion of all channels."""

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        x *= -1


class Gain(RandomAugmentation):
    """Each channel times a log-uniform factor, from `1 / most` to `most`."""

    most: float = Field(2.0, ge=1)

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        x *= self.most ** rng.uniform(-1, 1, (x.shape[1], 1))


class TimeShift(RandomAugmentation):
    """A rotation of each epoch within itself, which keeps its label true."""

    seconds: float | None = Field(None, ge=0)  # at most, either way; None is a sixth of an epoch

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        share = 1 / 6 if self.seconds is None else self.seconds / self._epoch_seconds
        most = round(share * x.shape[2])
        x[:] = np.roll(x, rng.integers(-most, most + 1), axis=2)


class SequenceShift(RandomAugmentation):
    """TinySleepNet's shift of a whole sequence against its labels, mirrored at the ends."""

    probability: float = Field(1.0, ge=0, le=1)
    share: float = Field(0.1, ge=0, le=0.5)  # of an epoch at most, either way

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        n_epochs, n_chans, n_times = x.shape
        most = round(self.share * n_times)
        joined = np.pad(np.hstack(list(x)), [(0, 0), (most, most)], "reflect")
        first = rng.integers(2 * most + 1)
        shifted = joined[:, first : first + n_epochs * n_times]
        x[:] = shifted.reshape(n_chans, n_epochs, n_times).swapaxes(0, 1)


class Noise(RandomAugmentation):
    """White noise of `share` times each channel's standard deviation."""

    share: float = Field(0.1, ge=0)

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        level = self.share * x.std(axis=(0, 2), keepdims=True)
        x += level * rng.standard_normal(x.shape, np.float32)


class BandStop(RandomAugmentation):
    """A filter that removes `width` Hz, around a centre anywhere up to `highest` Hz."""

    width: float = Field(2.0, gt=0)
    highest: float = Field(30.0, gt=0)

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        frequencies = np.fft.rfftfreq(x.shape[2], self._epoch_seconds / x.shape[2])
        centre = rng.uniform(0, min(self.highest, frequencies[-1]))
        spectrum = np.fft.rfft(x)
        spectrum[..., np.abs(frequencies - centre) <= self.width / 2] = 0
        x[:] = np.fft.irfft(spectrum, x.shape[2])


class Offset(RandomAugmentation):
    """A constant of up to `most` either way, in the unit of the windows, on each channel."""

    most: float = Field(10.0, ge=0)

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        x += rng.uniform(-self.most, self.most, (x.shape[1], 1))


class Mask(RandomAugmentation):
    """Zeros in place of a stretch of each epoch, of up to `share` of its length."""

    share: float = Field(0.1, ge=0, le=1)

    @override
    def apply(self, x: Signal, rng: Generator) -> None:
        length = rng.integers(round(self.share * x.shape[2]) + 1)
        first = rng.integers(x.shape[2] - length + 1)
        x[..., first : first + length] = 0


def for_epochs(augmentations: Sequence[Augmentation], seconds: float) -> list[Augmentation]:
    """Return the augmentations, with ours set for epochs of this length."""
    result = []
    for augmentation in augmentations:
        if isinstance(augmentation, TimeShift) and (augmentation.seconds or 0) > seconds:
            raise HypnotorchError(
                f"TimeShift's seconds is {augmentation.seconds:g}, which is longer than an epoch. "
                f"Give at most {seconds:g}."
            )
        if isinstance(augmentation, RandomAugmentation):
            augmentation = augmentation.model_copy()
            augmentation._epoch_seconds = seconds
        result.append(augmentation)
    return result


USLEEP: list[Augmentation] = [ReplaceStretch(), ReplaceChannel()]  # what `augment: true` means
