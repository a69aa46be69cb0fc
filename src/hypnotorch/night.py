"""From a recording and its hypnogram to a night: the one way, for training and scoring alike.

`open_night` reads headers and stages, and settles the epochs. `load_night` then chooses the
channels and makes the windows. Between the two, a new model's inputs can follow its cohort.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np

from hypnotorch.channels.leads import LeadOptions, Leads
from hypnotorch.channels.matching import Derivation, unique_labels
from hypnotorch.channels.measures import Measurer, measure
from hypnotorch.channels.montage import ChosenLeads, Montage, has_any, input_groups
from hypnotorch.channels.quality import SignalQuality, check_signals, describe_choice
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import UNSCORED, Hypnogram, Stages, epochs_between, sleep_period
from hypnotorch.io.hypnograms import (
    FileHypnogram,
    HypnogramOptions,
    NoStagesError,
    TimeInBed,
    place_on_recording,
    read_annotated_stages,
    read_hypnogram,
    time_in_bed,
)
from hypnotorch.io.hypnograms.found import Votes
from hypnotorch.io.recordings import require_epochs
from hypnotorch.naming import option
from hypnotorch.preprocessing import Mask, PreprocessedNight, Preprocessing, preprocess
from hypnotorch.recording import Recording

_LOWEST_MAINS_HZ = 48


@dataclass(frozen=True)
class NightOptions:
    """How a night's stages and channels are read, and which of its epochs are kept."""

    hypnogram: HypnogramOptions = field(default_factory=HypnogramOptions)
    leads: LeadOptions = field(default_factory=LeadOptions)
    lights_off: str | float | None = None
    lights_on: str | float | None = None
    lights_marks: bool = True  # whether the files' own marks bound the time in bed
    in_bed: bool = False  # keep only the epochs in bed
    wake_margin_minutes: float | None = None  # keep only this much wake around the sleep
    consensus: bool = False  # whether several hypnograms vote, and need not be equal

    def __post_init__(self) -> None:
        if not 0 <= (self.wake_margin_minutes or 0) < math.inf:
            raise HypnotorchError(f"{option('wake_margin_minutes')} must be 0 or more.")


@dataclass(frozen=True)
class InputSpec:
    """What a model asks of a night."""

    montage: Montage
    preprocessing: Preprocessing
    trained: bool = False  # Its inputs are settled, and cannot follow the cohort.
    labels: bool = True
    skips_blanks: bool = False  # Gaps and flat epochs are left out of its sequences.
    n_chans: int | None = None  # of a trained network, which gets zeros for what a night lacks


@dataclass(frozen=True)
class OpenedNight:
    """A night whose header and stages are read, but not yet its signal."""

    leads: Leads
    hypnogram: FileHypnogram  # the epochs to keep, all unscored if the night has no stages
    bed: TimeInBed
    has_hypnogram: bool
    without_stages: tuple[NoStagesError, ...] = ()  # of the files that were tried in vain

    @property
    def recording(self) -> Recording:
        """The night's recording."""
        return self.leads.recording

    @property
    def labelled(self) -> bool:
        """Whether any epoch has a stage."""
        return bool((self.hypnogram.stages != UNSCORED).any())


class _HasBlanks(Protocol):
    @property
    def blank(self) -> Mask:
        """For each epoch and lead, whether its window is zero."""


Windows = TypeVar("Windows", bound=_HasBlanks)


@dataclass(frozen=True)
class LoadedNight(Generic[Windows]):
    """What one model reads of a night."""

    choice: ChosenLeads
    prepared: Windows
    groups: list[list[int]]  # the sets of channels that the network reads together
    blank: Mask  # the epochs without signal, which get no stage
    stages: Stages  # the scorer's, and unscored where there is no signal
    quality: SignalQuality
    notes: list[str]  # on what was derived and assumed


def open_night(
    recording: Recording,
    hypnograms: Sequence[Path],
    options: NightOptions,
    *,
    search: bool = False,
    measurer: Measurer = measure,
) -> OpenedNight:
    """Read a night's stages, and settle its epochs. They follow the scorer's, if there is one.

    Args:
        search: Pass over files without stages, and last of all try the recording's annotations.
    """
    length = options.hypnogram.grid_seconds
    unscored = np.full(require_epochs(recording, length), UNSCORED, np.int8)
    found, without = _find_stages(recording, hypnograms, options, search)
    grid = found or FileHypnogram(unscored, epoch_seconds=length)
    bed = time_in_bed(recording, found, options.lights_off, options.lights_on, options.lights_marks)
    in_bed = epochs_between(bed.off, bed.on, grid.origin, len(grid.stages), length)
    if in_bed.start == in_bed.stop:
        raise HypnotorchError(
            f"{recording.name} has no epoch between lights off and lights on. "
            f"Give others with {option('lights_off')} and {option('lights_on')}."
        )
    if options.in_bed:
        grid = _cropped(grid, in_bed)
    if found and options.wake_margin_minutes is not None:
        grid = _cropped(
            grid, sleep_period(grid.stages, round(options.wake_margin_minutes * 60 / length))
        )
    leads = Leads(recording, options.leads, measurer, (grid.origin, grid.origin + grid.seconds))
    return OpenedNight(leads, grid, bed, found is not None, without)


def load_night(
    opened: OpenedNight,
    inputs: InputSpec,
    make_windows: Callable[
        [Recording, Sequence[Derivation], Preprocessing, FileHypnogram], Windows
    ],
    channels: Sequence[str] | None = None,
) -> LoadedNight[Windows]:
    """Choose a night's channels, preprocess them and check their signal.

    Args:
        make_windows: Preprocesses the leads, into memory or into the store.
        channels: This night's own names for the model's inputs.
    """
    leads, montage, steps = opened.leads, inputs.montage, inputs.preprocessing
    if leads.recording.labelled_by_user:
        # The names only label an array's rows. A model that finds none of its own takes them all.
        labels = unique_labels(leads.recording)
        fits = montage.mode == "fixed" and len(labels) == len(montage.slots)
        channels = labels if fits and not all(has_any(leads, s) for s in montage.slots) else None
    if channels is not None:
        leads.options.check_named_channels(channels)
        montage = montage.named([[name] for name in channels])
    choice = montage.choose(leads)
    windows = make_windows(leads.recording, choice.derivations, steps, opened.hypnogram)
    minor = ("emg",) if montage.mode == "any" else ("eog", "emg")
    needed = [index for index, kind in enumerate(choice.kinds) if kind not in minor]
    blank = np.asarray(windows.blank[:, needed or slice(None)].all(axis=1))
    reads_mains = min(steps.h_freq or np.inf, steps.sfreq / 2) > _LOWEST_MAINS_HZ
    return LoadedNight(
        choice=choice,
        prepared=windows,
        groups=input_groups(choice.kinds, montage.mode == "pairs"),
        blank=blank,
        stages=np.where(blank, UNSCORED, opened.hypnogram.stages).astype(np.int8),
        quality=check_signals(leads, choice, reads_mains),
        notes=describe_choice(leads, choice),
    )


def preprocess_grid(
    recording: Recording, leads: Sequence[Derivation], steps: Preprocessing, grid: Hypnogram
) -> PreprocessedNight:
    """Make a night's windows in memory."""
    return preprocess(recording, leads, steps, grid.origin, len(grid.stages))


def describe_epochs(in_bed: bool, wake_margin_minutes: float | None) -> str:
    """Return which of a night's scored epochs these options keep, as a phrase."""
    limits = ["between lights off and lights on"] * in_bed
    if wake_margin_minutes is not None:
        limits.append(f"within {wake_margin_minutes:g} minutes of sleep")
    return f"scored epochs with signal {listing(limits) if limits else 'in the whole recording'}"


def _cropped(hypnogram: FileHypnogram, kept: slice) -> FileHypnogram:
    origin = hypnogram.origin + kept.start * hypnogram.epoch_seconds
    return replace(hypnogram, stages=hypnogram.stages[kept], origin=origin)


def _majority(scorings: Sequence[FileHypnogram], n_stages: int) -> FileHypnogram:
    """Return the stages that more than half of the scorers gave. Other epochs are unscored."""
    first = min(scorings, key=lambda own: own.origin)
    votes = np.zeros((len(first.stages), n_stages))
    for own in scorings:
        shift = round((own.origin - first.origin) / first.epoch_seconds)
        shared = own.stages[: max(len(votes) - shift, 0)]
        votes[shift : shift + len(shared)] += shared[:, None] == np.arange(n_stages)
    stages = np.where(2 * votes.max(1) > len(scorings), votes.argmax(1), UNSCORED)
    onsets = first.origin + first.epoch_seconds * np.arange(len(votes), dtype=float)
    shares = (votes / votes.sum(1, keepdims=True).clip(min=1)).astype(np.float32)
    return replace(
        first, stages=stages.astype(np.int8), votes=Votes(onsets, first.epoch_seconds, shares)
    )


def _find_stages(
    recording: Recording, paths: Sequence[Path], night: NightOptions, search: bool
) -> tuple[FileHypnogram | None, tuple[NoStagesError, ...]]:
    found, without, options = [], [], night.hypnogram
    for path in paths:
        try:
            hypnogram = read_hypnogram(path, options, recording)
            found.append(place_on_recording(hypnogram, recording, str(path), options))
        except NoStagesError as error:  # An events file need not hold stages.
            if not search:
                raise
            without.append(error)
    if night.consensus and found:
        found = [_majority(found, options.stages)]
    if any(not np.array_equal(other.stages, found[0].stages) for other in found[1:]):
        raise HypnotorchError(
            f"{recording.name} has several hypnograms, which differ: {listing(paths)}. "
            f"Keep one, or name it in the hypnogram column of {option('manifest')}."
        )
    if search and not found:
        with suppress(NoStagesError):
            own = read_annotated_stages(recording, options)
            found.append(
                place_on_recording(own, recording, "Its scoring", replace(options, offset=0.0))
            )
    return (found[0], ()) if found and len(found[0].stages) else (None, tuple(without))
