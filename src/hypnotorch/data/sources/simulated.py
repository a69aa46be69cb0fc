"""A cohort of simulated nights, written as real EDF files in Sleep-EDF's layout."""

import datetime
import logging
from pathlib import Path

import numpy as np
from pydantic import Field
from typing_extensions import override

from hypnotorch.data.sources.source import Night, Source
from hypnotorch.errors import HypnotorchError
from hypnotorch.files import atomic, lock
from hypnotorch.hypnogram import USUAL_EPOCH_SECONDS, find_stretches
from hypnotorch.naming import option
from hypnotorch.recording import SIMULATOR_MARK
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)

_VERSION = 1  # Raise it when the signals change, so that old files are not reused.
_RANGE = 1000.0  # µV


class Simulated(Source):
    """Seeded synthetic nights, which are written when they are first needed."""

    known_channels = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal")

    n_subjects: int = Field(10, ge=1, le=100)
    n_nights: int = Field(1, ge=1, le=9)
    hours: float = Field(4, ge=0.1, le=72)
    seed: int = Field(0, ge=0)

    @override
    def find(self) -> list[Night]:
        settings = f"v{_VERSION}-seed{self.seed}-{self.hours:g}h"
        folder = (self.root or Path("data/simulated")) / settings / "sleep-cassette"
        return [
            Night(
                f"SC4{subject:02}{night}E0",
                f"SIM{subject:02}",
                folder / f"SC4{subject:02}{night}E0-PSG.edf",
                (folder / f"SC4{subject:02}{night}EC-Hypnogram.edf",),
            )
            for subject in range(self.n_subjects)
            for night in range(1, self.n_nights + 1)
        ]

    @override
    def fetch(self, nights: list[Night]) -> list[Night]:
        folder = nights[0].path.parent
        if folder.exists() and not folder.is_dir():
            raise HypnotorchError(f"{folder} is not a folder. Choose another {option('root')}.")
        with lock(folder / "simulation"), progress_bar() as bar:
            missing = [n for n in nights if not (n.path.exists() and n.hypnograms[0].exists())]
            if missing:
                log.info(f"Simulating {len(missing)} nights in {folder}.")
            for night in bar.track(missing, description="Simulating"):
                self._write(night)
        return nights

    def _write(self, night: Night) -> None:
        import edfio

        from hypnotorch.data.sources.simulator import SFREQ, simulate_night

        n_epochs = round(self.hours * 3600 / USUAL_EPOCH_SECONDS)
        made = simulate_night(n_epochs, self.seed, int(night.name[3:5]), int(night.name[5]))
        traces = np.clip([*(made.brain + made.leak), made.eog], -_RANGE, _RANGE)
        signals = [
            edfio.EdfSignal(
                trace, SFREQ, label=label, physical_dimension="uV", physical_range=(-_RANGE, _RANGE)
            )
            for label, trace in zip(self.known_channels, traces, strict=True)
        ]
        stages = [
            edfio.EdfAnnotation(
                first * USUAL_EPOCH_SECONDS,
                (stop - first) * USUAL_EPOCH_SECONDS,
                f"Sleep stage {'W123R'[made.stages[first]]}",
            )
            for first, stop in find_stretches(made.stages)
        ]
        header = edfio.Recording(startdate=datetime.date(2020, 1, 1), equipment_code=SIMULATOR_MARK)
        start = datetime.time(23)
        with atomic(night.hypnograms[0]) as scratch:
            edfio.Edf([], recording=header, starttime=start, annotations=stages).write(scratch)
        with atomic(night.path) as scratch:
            edfio.Edf(
                signals, recording=header, starttime=start, data_record_duration=USUAL_EPOCH_SECONDS
            ).write(scratch)
