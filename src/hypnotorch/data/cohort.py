"""From a source's nights to stored windows."""

import logging
import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from hypnotorch.data.sources.source import Night
from hypnotorch.data.store import StoredNight, store_night
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.hypnogram import EPOCH_SECONDS, UNSCORED, Hypnogram, sleep_period
from hypnotorch.io.hypnograms import place, read_hypnogram, stages_inside
from hypnotorch.io.hypnograms.stage_names import HypnogramOptions, NoStagesError
from hypnotorch.io.recordings import channels, open_recording, require_epochs
from hypnotorch.io.recordings.recording import Recording
from hypnotorch.preprocessing import Preprocessing
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class OpenedNight:
    night: Night
    recording: Recording
    hypnogram: Hypnogram  # the epochs to keep, all unscored if the night has no stages

    @property
    def labelled(self) -> bool:
        return bool((self.hypnogram.stages != UNSCORED).any())


@dataclass(frozen=True)
class PreparedNight:
    name: str
    subject: str
    windows: StoredNight
    simulated: bool
    fingerprint: str | None
    notes: tuple[str, ...] = ()


def open_night(
    night: Night, options: HypnogramOptions, margin_minutes: float | None
) -> OpenedNight:
    recording = open_recording(night.path)
    n_epochs = require_epochs(recording)
    hypnogram = _find_stages(night, recording, options)
    if hypnogram is None:
        hypnogram = Hypnogram(np.full(n_epochs, UNSCORED, np.int8))
    elif margin_minutes is not None:
        kept = sleep_period(hypnogram.stages, round(margin_minutes * 60 / EPOCH_SECONDS))
        origin = hypnogram.origin + kept.start * EPOCH_SECONDS
        hypnogram = replace(hypnogram, stages=hypnogram.stages[kept], origin=origin)
    return OpenedNight(night, recording, hypnogram)


def _find_stages(night: Night, recording: Recording, options: HypnogramOptions) -> Hypnogram | None:
    found = []
    for path in night.hypnograms:
        try:
            found.append(place(read_hypnogram(path, options), recording, str(path), options))
        except NoStagesError as error:  # An events file need not hold stages.
            recording.notes.append(str(error))
    if any(not np.array_equal(other.stages, found[0].stages) for other in found[1:]):
        raise HypnotorchError(
            f"{night.path} has several hypnograms, which differ: {listing(night.hypnograms)}. "
            "Keep one, or name it in the hypnogram column of data.manifest."
        )
    try:
        hypnogram = found[0] if found else stages_inside(recording, options)
    except NoStagesError:
        return None
    if not found:
        hypnogram = place(hypnogram, recording, "Its scoring", replace(options, offset=0.0))
    return hypnogram if len(hypnogram.stages) else None


def prepare_night(
    opened: OpenedNight,
    names: Sequence[str],
    kinds: Sequence[str],
    steps: Preprocessing,
    cache_dir: Path,
) -> PreparedNight:
    night, recording = opened.night, opened.recording
    found = channels.select(recording, names, "'data.channels=[A,B]'")
    found = [derivation._replace(kind=kind) for derivation, kind in zip(found, kinds, strict=True)]
    stored = store_night(cache_dir, night.name, recording, found, opened.hypnogram, steps)
    notes = (*recording.notes, *opened.hypnogram.notes, *channels.describe(recording, names, found))
    if not stored.usable.any():
        raise HypnotorchError(
            f"{recording.name} is flat throughout on {listing(names)}. Choose other channels."
        )
    return PreparedNight(
        night.name,
        night.subject,
        stored,
        recording.simulated,
        recording.fingerprint(_first_eeg(recording, found[0])),
        notes,
    )


def _first_eeg(recording: Recording, fallback: channels.Derivation) -> int:
    """Return a channel that stands for the night, the same whichever a model reads."""
    kinds = [channels.channel_kind(channel) for channel in recording.channels]
    return kinds.index("eeg") if "eeg" in kinds else fallback.terms[0][0]


def for_each(
    work: Callable[[Item], Result], items: Sequence[Item], description: str, n_jobs: int | None
) -> tuple[list[Result], list[str]]:
    """Return the results of `work`, and the message for each item that is at fault.

    Threads suffice, since NumPy and SciPy release the interpreter's lock.
    """
    results, faults = [], []
    pool = ThreadPoolExecutor(n_jobs or min(os.cpu_count() or 1, 8))
    try:
        with progress_bar() as bar:
            futures = [pool.submit(work, item) for item in items]
            for future in bar.track(futures, description=description):
                try:
                    results.append(future.result())
                except HypnotorchError as error:
                    faults.append(str(error))
    finally:
        pool.shutdown(cancel_futures=True)
    return results, faults


def log_notes(nights: Sequence[PreparedNight]) -> None:
    """Say each thing once, however many nights it holds for."""
    names = defaultdict(list)
    for night in nights:
        for note in dict.fromkeys(night.notes):
            names[note].append(night.name)
    for note, affected in names.items():
        log.info(
            f"{affected[0] if len(affected) == 1 else counted(len(affected), 'night')}: {note}"
        )


def check_distinct(nights: Sequence[PreparedNight]) -> None:
    """Warn of one night under two subjects."""
    seen: dict[str, PreparedNight] = {}
    for night in nights:
        first = seen.setdefault(night.fingerprint, night) if night.fingerprint else night
        if first.subject != night.subject:
            log.warning(
                f"{first.name} and {night.name} hold the same signal under different subjects, "
                "which can leak across the split. Remove one, or join them in data.manifest."
            )
