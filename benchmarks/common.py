"""Inputs and timing that the benchmarks share."""

import datetime
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import edfio
import hydra
import numpy as np
from scipy.signal import resample_poly

from hypnotorch.data.sources.simulator import simulate_night
from hypnotorch.hypnogram import find_stretches

HYPNOTORCH = str(Path(sys.executable).with_name("hypnotorch"))
CHANNELS = ["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"]
SLOW_CHANNELS = ["Resp oro-nasal", "EMG submental", "Temp rectal", "Event marker"]

Work = Callable[[], object]


def medians(*works: Work, repeats: int) -> list[float]:
    """Return the median seconds of each, run in turn after one round of warming up."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats + 1):
        for work, own in zip(works, times, strict=True):
            began = time.perf_counter()
            work()
            own.append(time.perf_counter() - began)
    return [statistics.median(own[1:]) for own in times]


def run(*command: object) -> None:
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


# A child starts with its parent's peak memory, so a small process does the measuring.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def peak_gigabytes(*command: object) -> float:
    peak = subprocess.run(
        [sys.executable, "-c", _PEAK, *map(str, command)], check=True, capture_output=True
    ).stdout
    return int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def configured(model: str, n_chans: int, **changes: Any) -> tuple[Any, Any]:
    """Return the network of a model's config, and that config."""
    with hydra.initialize_config_module("hypnotorch.configs", version_base="1.3"):
        config = hydra.compose("train", [f"model={model}"]).model
    sizes = {"n_chans": n_chans, "sfreq": config.preprocessing.sfreq, "input_window_seconds": 30}
    return hydra.utils.instantiate(config.net, _convert_="all", **sizes, **changes), config


def write_night(folder: Path, hours_awake: int, n_nights: int = 1) -> tuple[Path, Path]:
    """Write a file laid out like a Sleep-EDF cassette: 8 simulated hours amid `hours_awake`."""
    night = simulate_night(960, 0, 0, 1)
    epochs = np.pad(np.tile(np.arange(960), n_nights), hours_awake * 60)
    traces = np.array([*(night.brain + night.leak), night.eog]).reshape(3, 960, -1)
    signals = [
        edfio.EdfSignal(trace[epochs].ravel(), 100, label=label, physical_dimension="uV")
        for label, trace in zip(CHANNELS, traces, strict=True)
    ] + [edfio.EdfSignal(np.arange(30.0 * len(epochs)), 1, label=name) for name in SLOW_CHANNELS]
    stages = night.stages[epochs]
    annotations = [
        edfio.EdfAnnotation(
            30 * first, 30 * (stop - first), f"Sleep stage {'W123R'[stages[first]]}"
        )
        for first, stop in find_stretches(stages)
    ]
    folder.mkdir(parents=True, exist_ok=True)
    paths = folder / "SC4001E0-PSG.edf", folder / "SC4001EC-Hypnogram.edf"
    header = {"recording": edfio.Recording(startdate=datetime.date(2020, 1, 1))}
    edfio.Edf(signals, data_record_duration=30, **header).write(paths[0])
    edfio.Edf([], annotations=annotations, **header).write(paths[1])
    return paths


def write_long_montage(path: Path) -> Path:
    """Write 72 hours of four EEG and two EOG channels at 256 Hz."""
    hour = resample_poly(simulate_night(120, 0, 0, 1).brain[0], 64, 25)
    signals = [
        edfio.EdfSignal(
            np.tile(np.roll(hour, 999 * n), 72), 256, label=label, physical_dimension="uV"
        )
        for n, label in enumerate(["C4-M1", "C3-M2", "F4-M1", "O2-M1", "E1-M2", "E2-M2"])
    ]
    edfio.Edf(signals, data_record_duration=30).write(path)
    return path


def export_untrained(model: str, folder: Path) -> Path:
    """Weights do not change how long scoring takes."""
    _, config = configured(model, 1)
    channels = list(config.channels)[:: 2 if config.channel_pairs else 1]
    network, _ = configured(model, len(channels))
    network.save_pretrained(folder, channels=channels, preprocessing=dict(config.preprocessing))
    return folder


def describe_machine() -> str:
    import torch

    vectors = torch.backends.cpu.get_cpu_capability()
    threads = f"{os.cpu_count()} cores, {torch.get_num_threads()} threads"
    return f"{threads}, {vectors}, torch {torch.__version__}"
