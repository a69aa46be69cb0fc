"""The spectrogram on a night's page. It needs no Matplotlib, which a night without a page skips."""

import numpy as np
from numpy import fft
from numpy.typing import NDArray

from hypnotorch.hypnogram import EPOCH_SECONDS
from hypnotorch.io.recordings.recording import Signal

SEGMENTS = 6  # of 5 s in an epoch, whose spectra are averaged
_MAX_HZ = 30


def spectrogram(windows: Signal) -> NDArray[np.float32]:
    """Return (epochs, frequencies) in dB re 1 µV²/Hz, at 0.2 Hz steps; NaN without signal."""
    segments = windows.reshape(len(windows), SEGMENTS, -1)
    size = segments.shape[-1]
    taper = np.hanning(size).astype(np.float32)
    spectra = fft.rfft((segments - segments.mean(-1, keepdims=True)) * taper)
    seconds = EPOCH_SECONDS // SEGMENTS
    power = (np.abs(spectra[..., : _MAX_HZ * seconds + 1]) ** 2).mean(1)
    power *= 2 * seconds / size / (taper**2).sum()
    return 10 * np.log10(np.where(power > 0, power, np.nan))
