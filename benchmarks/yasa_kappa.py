"""YASA's κ on a one-channel night. Needs the `make peers` environment.

Usage: yasa_kappa.py RECORDING HYPNOGRAM [RECORDING HYPNOGRAM ...]
"""

import sys
from pathlib import Path

import mne
import numpy as np
import yasa
from sklearn.metrics import cohen_kappa_score

from hypnotorch.io.hypnograms import place_on_recording, read_hypnogram
from hypnotorch.io.recordings import open_recording

CODES = {"WAKE": 0, "N1": 1, "N2": 2, "N3": 3, "REM": 4}

for recording, hypnogram in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
    source = open_recording(Path(recording))
    expert = place_on_recording(read_hypnogram(Path(hypnogram)), source, hypnogram)
    raw = mne.io.read_raw_edf(recording, preload=True, verbose="error").crop(expert.origin)
    if not source.channels[0].unit:  # YASA needs true µV. This gives the UCD nights about 30.
        raw.apply_function(lambda signal: signal * 100e-6)
    called = yasa.SleepStaging(raw, eeg_name=raw.ch_names[0]).predict().hypno
    stages, scored = np.array([CODES[name] for name in called]), expert.stages >= 0
    print(f"{recording}: κ {cohen_kappa_score(expert.stages[scored], stages[scored]):.3f}")
