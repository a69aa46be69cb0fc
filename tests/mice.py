"""A seeded imitation of a mouse: bouts of minutes, more sleep in the light, and muscle tone."""

import datetime
from pathlib import Path

import numpy as np
from helpers import write_edf
from scipy.signal import butter, sosfilt

RATE, EPOCH = 128, 4
NAMES = ["Wake", "NREM", "REM"]
# In µV, for wake, NREM and REM. REM is like wake but for its theta and its lack of tone.
_LEVELS = {(1, 4): (500, 2000, 400), (6, 9): (600, 500, 1200), (20, 60): (300, 150, 250)}
_TONE = (90, 20, 8)


def imitate_stages(hours, rng):
    """The recording begins at 07:00, as the lights come on."""
    stages, stage, count = [], 0, round(hours * 3600 / EPOCH)
    while len(stages) < count:
        is_light = len(stages) * EPOCH % 86_400 < 43_200
        mean = (30 if is_light else 150, 45, 18)[stage]
        stages += [stage] * (3 + int(rng.exponential(mean)))
        stage = (1, 2 if rng.random() < 0.5 else 0, 0)[stage]
    return np.array(stages[:count])


def write_mouse(folder, number, hours):
    rng = np.random.default_rng(number)
    stages = imitate_stages(hours, rng)

    def band(edges, levels):
        white = rng.standard_normal(len(stages) * EPOCH * RATE, np.float32)
        wave = sosfilt(butter(2, edges, "band", fs=RATE, output="sos").astype("f"), white)
        gains = np.take(levels, stages) * rng.lognormal(0, 0.25, len(stages))
        return wave / wave.std() * gains.astype("f").repeat(EPOCH * RATE)

    signals = {f"EEG{n}": sum(band(*item) for item in _LEVELS.items()) for n in (1, 2)}
    signals["EMG"] = band((15, 60), _TONE)
    start = datetime.datetime(2021, 3, 4, 7)
    path = write_edf(Path(folder, f"mouse{number}.edf"), signals, RATE, start=start, record=EPOCH)
    rows = [f"{EPOCH * epoch}\t{EPOCH}\t{NAMES[stage]}" for epoch, stage in enumerate(stages)]
    path.with_suffix(".tsv").write_text("\n".join(["onset\tduration\tstage", *rows]))
    return stages
