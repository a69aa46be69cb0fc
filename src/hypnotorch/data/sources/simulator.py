"""Synthetic nights: sleep cycles, and the rhythms and events that mark each stage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft

from hypnotorch.hypnogram import N1, N2, N3, USUAL_EPOCH_SECONDS, R, Stages, W

SFREQ = 100
_EPOCH = SFREQ * USUAL_EPOCH_SECONDS
Trace = NDArray[np.float64]

# By stage (W, N1, N2, N3, R): µV RMS for rhythms, and count an epoch for events.
_LEVELS = {
    "slow": (3, 5, 11, 34, 4),
    "theta": (4, 8, 7, 6, 7),
    "alpha": (11, 4, 2, 1.5, 3),
    "beta": (4.5, 2.5, 1.5, 1, 2.5),
    "spindles": (0, 0.1, 2.5, 0.8, 0),
    "k_complexes": (0, 0.1, 1.1, 0.5, 0),
    "blinks": (4, 0.2, 0, 0, 0),
    "saccades": (3, 0.2, 0, 0, 5),
    "rolling_eyes": (6, 22, 2, 0, 4),
}


@dataclass(frozen=True)
class SimulatedNight:
    """The stages and signals of a synthetic night, in µV."""

    stages: Stages
    brain: Trace  # (2, samples): Fpz-Cz and Pz-Oz as they would be without the eyes
    leak: Trace  # (2, samples): what the eyes add to them
    eog: Trace


def simulate_night(n_epochs: int, seed: int, subject: int, night: int) -> SimulatedNight:
    """Return a synthetic night. A subject's nights share amplitudes and peak frequencies."""
    traits, rng = (
        np.random.default_rng([seed, subject]),
        np.random.default_rng([seed, subject, night]),
    )
    stages = _sleep_cycles(n_epochs, rng)
    n_samples = n_epochs * _EPOCH
    # Each epoch is partly like its neighbours and partly random, so that stages overlap.
    levels = {}
    for name, by_stage in _LEVELS.items():
        level = np.convolve(
            np.pad(np.take(by_stage, stages), 1, "edge"), [0.15, 0.7, 0.15], "valid"
        )
        levels[name] = level * traits.lognormal(0, 0.2) * rng.lognormal(0, 0.35, n_epochs)

    def rhythm(name: str, centre: float, width: float) -> Trace:
        middles = (np.arange(n_epochs) + 0.5) * _EPOCH
        envelope = np.interp(np.arange(n_samples), middles, levels[name])
        return envelope * _noise(n_samples, lambda f: np.exp(-(((f - centre) / width) ** 2)), rng)

    def events(name: str, shape: Trace, signed: bool = False) -> Trace:
        trace = np.zeros(n_samples + len(shape))
        for epoch in np.repeat(np.arange(n_epochs), rng.poisson(levels[name])):
            start = epoch * _EPOCH + rng.integers(_EPOCH)
            sign = rng.choice((-1, 1)) if signed else 1
            trace[start : start + len(shape)] += shape * sign * rng.uniform(0.6, 1.4)
        return trace[:n_samples]

    def background() -> Trace:
        return 3.5 * _noise(n_samples, lambda f: 1 / np.sqrt(1 + f), rng)

    time = np.arange(int(1.2 * SFREQ)) / SFREQ
    taper = np.hanning(len(time))
    spindle = 28 * taper * np.sin(2 * np.pi * traits.uniform(12, 14.5) * time)
    k_complex = -120 * taper * np.sin(2 * np.pi * time / 1.2)
    saccade = 190 * (1 - np.exp(-time / 0.04)) * np.exp(-time / 0.3)

    slow = rhythm("slow", 1.0, 0.9) + events("k_complexes", k_complex)
    middle = rhythm("theta", 5.5, 1.8) + events("spindles", spindle)
    alpha, beta = rhythm("alpha", traits.uniform(9, 11), 0.9), rhythm("beta", 21, 7)
    frontal = slow + middle + 0.8 * alpha + beta + background()
    occipital = 0.8 * slow + 0.8 * middle + alpha + 0.7 * beta + background()
    eyes = events("blinks", 220 * np.hanning(40)) + events("saccades", saccade, signed=True)
    eyes += rhythm("rolling_eyes", 0.3, 0.15)
    gain = traits.lognormal(0, 0.2)
    return SimulatedNight(
        stages,
        gain * np.stack([frontal, occipital]),
        gain * traits.uniform(0.4, 0.6) * np.outer([1, 0.08], eyes),
        gain * (eyes + 0.1 * slow + background()),
    )


def _noise(n_samples: int, response: Any, rng: Generator) -> Trace:
    """Return noise of unit variance, shaped by the amplitude `response` to frequency."""
    size = fft.next_fast_len(n_samples, real=True)
    frequencies = fft.rfftfreq(size, 1 / SFREQ)
    spectrum = rng.standard_normal(2 * len(frequencies)).view(complex) * response(frequencies)
    noise = fft.irfft(spectrum, size)[:n_samples]
    return noise / noise.std()


def _sleep_cycles(n_epochs: int, rng: Generator) -> Stages:
    """Cycles of about 90 minutes, with deep sleep early in the night and REM late."""
    before, after = (max(min(int(n_epochs * rng.uniform(0.05, 0.1)), 50), 1) for _ in range(2))
    asleep = n_epochs - before - after
    n_cycles = max(round(asleep / 180), 1)
    bouts, shares = [], []
    for lateness in (np.arange(n_cycles) + 0.5) / n_cycles:
        bouts += [N1, N2, N3, N2, R, W]
        typical = [0.09, 0.25, 0.36 - 0.32 * lateness, 0.18, 0.08 + 0.26 * lateness, 0.03]
        shares += (typical * rng.lognormal(0, 0.2, 6)).tolist()
    edges = np.rint(np.cumsum([0, *shares]) / sum(shares) * asleep).astype(int)
    sleep = np.repeat(bouts, np.diff(edges))
    for arousal in rng.integers(asleep, size=rng.poisson(asleep / 120)):
        sleep[arousal : arousal + 2] = (W, N1)[: asleep - arousal]
    return np.concatenate([np.full(before, W), sleep, np.full(after, W)]).astype(np.int8)
