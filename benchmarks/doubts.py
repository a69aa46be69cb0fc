"""Spoil a real night in many ways, and show which copies `score` flags as doubtful.

Usage: doubts.py NIGHT.edf HYPNOGRAM.edf
"""

import logging
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import butter, lfilter, sosfilt
from sklearn.metrics import cohen_kappa_score

import hypnotorch
import hypnotorch.models
from hypnotorch.io.hypnograms import place_on_recording, read_hypnogram
from hypnotorch.io.hypnograms.stage_names import DEFAULTS
from hypnotorch.io.recordings import open_recording
from hypnotorch.terminal import print_table


def spoilt(eeg: np.ndarray, sfreq: float) -> Iterator[tuple[str, np.ndarray, float]]:
    """Yield each copy's name, its samples, and the factor by which its stated rate is wrong."""
    rng, times = np.random.default_rng(0), np.arange(len(eeg)) / sfreq
    beats = np.zeros(len(eeg))
    places = np.cumsum(rng.normal(0.9, 0.04, len(eeg) // int(sfreq) * 2) * sfreq).astype(int)
    beats[places[places < len(eeg)]] = 1
    lag = np.arange(-0.2, 0.5, 1 / sfreq)
    wave = (1 - (lag / 0.02) ** 2) * np.exp(-((lag / 0.02) ** 2) / 2)
    ecg = np.convolve(beats, wave + 0.25 * np.exp(-(((lag - 0.25) / 0.05) ** 2) / 2), "same")
    white = rng.standard_normal(len(eeg))
    sweat = sosfilt(butter(2, [0.1, 0.7], "band", fs=sfreq, output="sos"), white)
    artefacts = {"ECG": ecg, "mains": np.sin(2 * np.pi * 50 * times), "sweat": sweat}
    yield "clean", eeg, 1
    for name, artefact in (artefacts | {"noise": white}).items():
        for size in (0.3, 1, 3, 10):
            yield f"{name} × {size}", eeg + size * eeg.std() * artefact / artefact.std(), 1
    for share in (0.02, 0.3, 0.6, 0.9):
        yield f"{share:.0%} clipped", eeg.clip(*np.quantile(eeg, [share / 2, 1 - share / 2])), 1
    for factor in (0.39, 0.5, 0.78, 1.56, 2, 4):
        yield f"rate × {factor}", eeg, factor
    tone = np.exp(lfilter([0.02], [1, -0.9999], white))
    breath = np.sin(2 * np.pi * 0.25 * times) + 0.02 * white
    others = {"ECG": ecg + 0.01 * white, "EMG": tone * white[::-1], "breathing": breath}
    for name, other in (others | {"noise": lfilter([1], [1, -0.9], white)}).items():
        yield f"only {name}", other * eeg.std() / other.std(), 1


def measure(night: Path, hypnogram: Path) -> Iterator[list[str]]:
    recording = open_recording(night)
    expert = place_on_recording(read_hypnogram(hypnogram), recording, "", DEFAULTS).stages
    sfreq, model = recording.channels[0].sfreq, hypnotorch.models.from_pretrained("robustsleepnet")
    eeg = recording.read(0, 0, round(recording.seconds * sfreq)).astype(float)
    for name, samples, factor in spoilt(eeg * 25 / eeg.std(), sfreq):
        scored = hypnotorch.score(samples, model, sfreq=sfreq * factor, channels=["C3-A2"])
        # Under a wrong rate, each of the expert's epochs is compared with the same samples.
        rows = (
            ((np.arange(len(expert)) + 0.5) / factor).astype(int).clip(max=len(scored.stages) - 1)
        )
        shares = scored.probabilities[rows]
        both = (expert >= 0) & ~np.isnan(shares[:, 0])
        kappa = cohen_kappa_score(expert[both], shares[both].argmax(1))
        kinds = ", ".join(doubt.kind for doubt in scored.doubts)
        yield [name, f"{kappa:.2f}", f"{np.nanmean(scored.probabilities.max(1)):.2f}", kinds]


if __name__ == "__main__":
    logging.getLogger("hypnotorch").setLevel(logging.ERROR)
    print_table(["Copy", "κ", "Confidence", "Doubts"], list(measure(*map(Path, sys.argv[1:]))))
