"""What each stage rests on: the fall in its F1 when a band or a channel is shuffled.

Damping a band would show nothing in a network that standardises each frequency.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from hypnotorch.data.nights import PreparedNight
from hypnotorch.evaluation.scores import confusion_matrix, likeliest_stages, scores
from hypnotorch.hypnogram import BANDS
from hypnotorch.networks import Network
from hypnotorch.networks.inference import predict_night
from hypnotorch.recording import Signal
from hypnotorch.terminal import progress_bar

_EPOCHS_AT_ONCE = 512


class Shuffled(NamedTuple):
    """What is shuffled: a `kind` of "band" or "channel", and its name."""

    kind: str
    name: str


def fall_in_f1(
    network: Network, nights: Sequence[PreparedNight], repeats: int
) -> dict[Shuffled, NDArray[np.float64]]:
    """Return how far each stage's F1, pooled over the nights, falls with each thing shuffled."""
    bands = [name for name, (low, _) in BANDS.items() if low < network.sfreq / 2]
    channels = dict.fromkeys(label for night in nights for label in night.channels)
    cases = [Shuffled("band", name) for name in bands] + [Shuffled("channel", c) for c in channels]
    size, rng = network.n_outputs, np.random.default_rng(0)
    intact, shuffled = np.zeros((size, size)), np.zeros((len(cases), repeats, size, size))

    def confusion(night: PreparedNight, windows: Signal) -> NDArray[np.int64]:
        probabilities = predict_night(network, windows, night.groups).numpy()
        return confusion_matrix(night.stages, likeliest_stages(probabilities), size)

    with progress_bar() as bar:
        for night in bar.track(nights, description="Shuffling"):
            windows = night.windows[:]
            intact += (own := confusion(night, windows))
            for index, case in enumerate(cases):
                if case.kind == "channel" and case.name not in night.channels:
                    shuffled[index] += own
                    continue
                changed = _shuffles(windows, _part(windows, case, night, network.sfreq), rng)
                for repeat in range(repeats):
                    shuffled[index, repeat] += confusion(night, next(changed))
    falls = scores(intact)["f1"] - scores(shuffled)["f1"].mean(axis=1)
    return dict(zip(cases, falls, strict=True))


def _part(windows: Signal, case: Shuffled, night: PreparedNight, sfreq: float) -> Signal:
    """Return the band or the channel alone."""
    if case.kind == "channel":
        return windows * np.equal(night.channels, case.name)[:, None]
    low, high = BANDS[case.name]
    hertz = fft.rfftfreq(windows.shape[2], 1 / sfreq)
    kept, part = (low <= hertz) & (hertz < high), np.empty_like(windows)
    for first in range(0, len(windows), _EPOCHS_AT_ONCE):
        block = slice(first, first + _EPOCHS_AT_ONCE)
        part[block] = fft.irfft(fft.rfft(windows[block]) * kept, windows.shape[2])
    return part


def _shuffles(windows: Signal, part: Signal, rng: np.random.Generator) -> Iterator[Signal]:
    """Yield the night again and again, with the part's epochs permuted. Blanks stay blank."""
    live = np.asarray(windows.any(axis=2))
    epochs = np.flatnonzero(live.any(axis=1))
    while True:
        changed = windows - part
        changed[epochs] += part[rng.permutation(epochs)]
        changed[~live] = 0
        yield changed
