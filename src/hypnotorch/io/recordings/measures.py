"""What each 30 seconds of a lead look like, measured once for all the checks of its quality."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hypnotorch.io.recordings.holes import bridge_holes
from hypnotorch.io.recordings.recording import Recording, Signal

Terms = tuple[tuple[int, int], ...]

STEP_SECONDS = 30  # The thresholds hold for this length, whatever the model's epochs are.

_BAND_EDGES = (0.5, 4, 8, 12, 16, 30)  # Hz
_FRAME_SECONDS = 2
_STEPS_AT_ONCE = 120


class LeadMeasures(NamedTuple):
    """One row for each 30 seconds since the recording began."""

    span: Signal  # from peak to peak in µV; 0 where flat or missing
    clipped: Signal  # the share of samples that lie on a plateau at an extreme
    missing: Signal  # the share of samples that were lost
    bands: Signal  # (steps, bands): power from 0.5 to 30 Hz, tilted to be about even in EEG
    mains: Signal  # power around 50 and 60 Hz, on the same scale

    @property
    def live(self) -> NDArray[np.bool_]:
        """Where there is a signal to judge."""
        return (self.span > 0) & (self.bands.sum(axis=1) > 0)


def measure(recording: Recording, terms: Terms) -> LeadMeasures:
    """Measure a signed sum of channels, at the rate of the first."""
    n_steps = max(int(recording.span / STEP_SECONDS + 1e-6), 1)
    blocks = [
        _measure_block(recording, terms, first, min(_STEPS_AT_ONCE, n_steps - first))
        for first in range(0, n_steps, _STEPS_AT_ONCE)
    ]
    return LeadMeasures(
        *(np.concatenate(part, dtype=np.float32) for part in zip(*blocks, strict=True))
    )


def _measure_block(recording: Recording, terms: Terms, first: int, count: int) -> LeadMeasures:
    sfreq = recording.channels[terms[0][0]].sfreq
    size = max(int(STEP_SECONDS * sfreq + 1e-6), 1)
    total, clipped = np.zeros((count, size), np.float32), np.zeros(count, np.float32)
    for channel, sign in terms:
        own = recording.channels[channel].sfreq
        length = max(int(STEP_SECONDS * own + 1e-6), 1)
        steps = recording.read_true_time(channel, 0, count * length, first * STEP_SECONDS)
        steps = steps.reshape(count, length)
        clipped = np.maximum(clipped, _clipped_share(steps))
        total += sign * (steps if length == size else steps[:, np.arange(size) * length // size])
    missing = np.zeros(count, np.float32)
    if not np.isfinite(total.sum()):
        missing = (~np.isfinite(total)).mean(axis=1, dtype=np.float32)
        total = bridge_holes(total.ravel()).reshape(total.shape)
        total[missing > 0.5] = 0
    return LeadMeasures(np.ptp(total, axis=1), clipped, missing, *_powers(total, sfreq))


def _clipped_share(steps: Signal) -> Signal:
    """An amplifier can saturate inside the file's range, so look for plateaus at the extremes."""
    high, low = np.fmax.reduce(steps, axis=1), np.fmin.reduce(steps, axis=1)
    extreme = (steps == high[:, None]) | (steps == low[:, None])
    plateaus = np.count_nonzero(extreme[:, 2:] & extreme[:, 1:-1] & extreme[:, :-2], axis=1)
    return np.where(high > low, plateaus / steps.shape[1], 0).astype(np.float32)


def _powers(steps: Signal, sfreq: float) -> tuple[Signal, Signal]:
    size = max(int(_FRAME_SECONDS * sfreq), 1)
    # Differences even out the spectrum, so that no band is just the leakage of a slower one.
    slopes = np.diff(steps, prepend=steps[:, :1])
    frames = slopes[:, : steps.shape[1] // size * size].reshape(len(steps), -1, size)
    spectra = np.fft.rfft(frames * np.hanning(size).astype(np.float32))
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    hertz = np.fft.rfftfreq(size, 1 / sfreq)
    bands = np.digitize(hertz, _BAND_EDGES)[:, None] == np.arange(1, len(_BAND_EDGES))
    hum = (np.abs(hertz - 50) <= 2) | (np.abs(hertz - 60) <= 2)
    # Sums, since a matrix product would wake BLAS threads that compete with torch's.
    sums = [power[:, band].sum(axis=1) for band in bands.T if band.any()]
    return np.array(sums).reshape(-1, len(steps)).T, power[:, hum].sum(axis=1)
