"""The spectrogram on a night's page. It needs no Matplotlib, which a night without a page skips."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hypnotorch.channels.matching import Derivation
from hypnotorch.preprocessing import Preprocessing, preprocess
from hypnotorch.recording import Recording

_SFREQ, _MAX_HZ = 64, 30
_COLUMN_SECONDS, _SEGMENT_SECONDS = 30, 5  # The spectra of a column's segments are averaged.


class Spectrogram(NamedTuple):
    """The power of one lead through the night."""

    decibels: NDArray[np.float32]  # (columns, frequencies) re 1 µV²/Hz; NaN without signal
    column_seconds: float
    hertz_step: float
    label: str

    def limits(self) -> tuple[float, float]:
        """Return the decibels that a colour map should run between."""
        known = self.decibels[np.isfinite(self.decibels)]
        low, high = np.percentile(known, [3, 99]) if len(known) else (0, 1)
        return float(low), float(high)


def spectrogram(
    recording: Recording, lead: Derivation, begin: float, seconds: float
) -> Spectrogram:
    """Return the spectrogram of `seconds` from `begin` on, whatever the model's epochs are."""
    column = min(_COLUMN_SECONDS, int(seconds * _SFREQ) / _SFREQ)
    steps = Preprocessing(sfreq=_SFREQ, normalize=None, epoch_seconds=column)
    windows = preprocess(recording, [lead], steps, begin, int(seconds / column)).windows[:, 0]
    size = min(_SEGMENT_SECONDS * _SFREQ, steps.n_times)
    segments = windows[:, : steps.n_times // size * size].reshape(len(windows), -1, size)
    taper = np.hanning(size).astype(np.float32)
    spectra = np.fft.rfft((segments - segments.mean(-1, keepdims=True)) * taper)
    power = (np.abs(spectra[..., : _MAX_HZ * size // _SFREQ + 1]) ** 2).mean(1)
    power *= 2 / _SFREQ / (taper**2).sum()
    decibels = 10 * np.log10(np.where(power > 0, power, np.nan))
    return Spectrogram(decibels, column, _SFREQ / size, lead.label)
