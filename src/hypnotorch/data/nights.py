"""One night, from its files to stored windows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np

from hypnotorch.data.cache_notes import cached_check, cached_measures, note_on
from hypnotorch.data.options import DataOptions
from hypnotorch.data.sources.source import Night
from hypnotorch.data.store import StoredNight, store_night
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.hypnogram import (
    UNSCORED,
    USUAL_EPOCH_SECONDS,
    Hypnogram,
    Stages,
    epochs_between,
    sleep_period,
)
from hypnotorch.io.hypnograms import (
    HypnogramOptions,
    NoStagesError,
    place_on_recording,
    read_annotated_stages,
    read_hypnogram,
    time_in_bed,
)
from hypnotorch.io.recordings import SampleOptions, channels, open_parts, require_epochs
from hypnotorch.io.recordings.datasets import known_dataset
from hypnotorch.io.recordings.identify import wearable_device
from hypnotorch.io.recordings.leads import Leads
from hypnotorch.io.recordings.measures import STEP_SECONDS
from hypnotorch.io.recordings.montage import ChosenLeads, Mode, Montage, input_groups
from hypnotorch.io.recordings.quality import SignalQuality, check_signals, describe_choice
from hypnotorch.io.recordings.recording import Recording, microvolts_per
from hypnotorch.naming import option
from hypnotorch.preprocessing import Mask, Preprocessing

_FLAT_SHARE = 0.01  # of the scored epochs; any long night has a few


@dataclass(frozen=True)
class InputSpec:
    """What a model asks of the data."""

    montage: Montage
    preprocessing: Preprocessing
    trained: bool = False  # Its inputs are settled, and cannot follow the cohort.
    labels: bool = True
    skips_blanks: bool = False  # Gaps and flat epochs count as unscored, and are never drawn.
    n_chans: int | None = None  # of a trained network, which gets zeros for what a night lacks

    @classmethod
    def for_new_network(
        cls,
        steps: Preprocessing,
        options: DataOptions,
        mode: Mode,
        *,
        labels: bool,
        skips_blanks: bool,
    ) -> Self:
        """Return the inputs of a network that is built by hand. It prefers one central EEG lead."""
        if mode not in get_args(Mode):
            raise HypnotorchError(
                f"{option('channel_mode', mode)} is none of {listing(get_args(Mode))}."
            )
        if steps.epoch_seconds not in (USUAL_EPOCH_SECONDS, options.epoch_seconds):
            raise HypnotorchError("epoch_seconds differs from that of the preprocessing. Give one.")
        names = {"fixed": ["C4-M1"], "pairs": ["C4-M1", "E1-M2"], "any": []}[mode]
        montage = Montage([[name] for name in names], list(map(channels.kind_of, names)), mode)
        steps = replace(steps, epoch_seconds=options.epoch_seconds)
        return cls(montage, steps, labels=labels, skips_blanks=skips_blanks)


@dataclass(frozen=True)
class OpenedNight:
    """A night whose header and stages are read, but not yet its signal."""

    night: Night
    leads: Leads
    hypnogram: Hypnogram  # the epochs to keep, all unscored if the night has no stages
    lights_marked: bool = False

    @property
    def recording(self) -> Recording:
        """The night's recording."""
        return self.leads.recording

    @property
    def labelled(self) -> bool:
        """Whether any epoch has a stage."""
        return bool((self.hypnogram.stages != UNSCORED).any())


@dataclass(frozen=True)
class PreparedNight:
    """A night whose windows are in the store, with its stages and what is known of it."""

    name: str
    subject: str
    cohort: str | None
    windows: StoredNight
    stages: Stages
    channels: list[str]
    kinds: list[str]
    groups: list[list[int]]  # the sets of channels that the network reads together
    simulated: bool
    dataset: str | None  # the public one that it is known to be from
    fingerprint: str | None
    quality: SignalQuality
    device: str | None  # the headband or ear device that its labels belong to
    units_known: bool
    covariates: Mapping[str, Any]
    partly_reviewed: bool  # A person has checked only some of a model's stages.
    notes: tuple[str, ...] = ()

    @property
    def labelled(self) -> bool:
        """Whether any epoch has a stage."""
        return bool((self.stages != UNSCORED).any())


def open_night(night: Night, options: DataOptions, cache_dir: Path) -> OpenedNight:
    """Read a night's header and stages, and keep the epochs that the options ask for."""
    labels = night.channels if night.path.suffix.lower() == ".npy" else ()
    samples = SampleOptions(night.sfreq, night.unit, labels, prefix="data.")
    recording = open_parts([night.path, *night.parts], samples)
    leads = Leads(recording, options.leads, partial(cached_measures, cache_dir))
    n_epochs = require_epochs(recording, options.epoch_seconds)
    found = _find_stages(night, recording, options.hypnogram_options(night.stage_map))
    length = options.epoch_seconds
    hypnogram = found or Hypnogram(np.full(n_epochs, UNSCORED, np.int8), epoch_seconds=length)
    marked = False
    if options.in_bed:
        bed = time_in_bed(recording, found, night.lights_off, night.lights_on, in_config=True)
        recording.notes += bed.notes
        marked = bed.source is not None
        kept = epochs_between(bed.off, bed.on, hypnogram.origin, len(hypnogram.stages), length)
        if kept.start == kept.stop:
            raise HypnotorchError(
                f"{night.path} has no epoch between lights off and lights on. "
                "Give its lights_off and lights_on in data.manifest."
            )
        hypnogram = _cropped(hypnogram, kept)
    margin = options.wake_margin_minutes
    if margin is None:
        margin = night.wake_margin_minutes
    if found and margin is not None:
        kept = sleep_period(hypnogram.stages, round(margin * 60 / length))
        hypnogram = _cropped(hypnogram, kept)
    return OpenedNight(night, leads, hypnogram, marked)


def prepare_night(opened: OpenedNight, input_spec: InputSpec, cache_dir: Path) -> PreparedNight:
    """Choose a night's channels, store its windows and check its signal."""
    night, recording, montage = opened.night, opened.recording, input_spec.montage
    way_out = "'data.channels=[A,B]'"
    if night.channels:
        way_out = f"the manifest's channels cell for {night.name}"
        montage = montage.named([[name] for name in night.channels], way_out)
        opened.leads.options.check_named_channels(night.channels)
    choice = montage.choose(opened.leads, way_out)
    stored = store_night(
        cache_dir,
        night.name,
        recording,
        choice.derivations,
        opened.hypnogram,
        input_spec.preprocessing,
    )
    if not stored.usable.any():
        raise HypnotorchError(
            f"{recording.name} is flat throughout on {listing(choice.names)}. "
            "Choose other channels."
        )
    scored = stored.recorded & (opened.hypnogram.stages != UNSCORED)
    kept = scored & stored.usable if input_spec.skips_blanks else scored
    stages = np.where(kept, opened.hypnogram.stages, UNSCORED).astype(np.int8)
    read = [recording.channels[index] for d in choice.derivations for index, _ in d.terms]
    return PreparedNight(
        name=night.name,
        subject=night.subject,
        cohort=night.cohort,
        windows=stored,
        stages=stages,
        channels=choice.names,
        kinds=choice.kinds,
        groups=input_groups(choice.kinds, montage.mode == "pairs"),
        simulated=recording.simulated,
        dataset=known_dataset(recording),
        fingerprint=recording.fingerprint(_first_eeg(recording, choice)),
        quality=_quality(opened, choice, stored, scored),
        device=wearable_device(recording),
        units_known=all(microvolts_per(channel.unit) is not None for channel in read),
        covariates=night.covariates,
        partly_reviewed=opened.hypnogram.n_from_model > 0,
        notes=(*recording.notes, *opened.hypnogram.notes, *describe_choice(opened.leads, choice)),
    )


def _cropped(hypnogram: Hypnogram, kept: slice) -> Hypnogram:
    origin = hypnogram.origin + kept.start * hypnogram.epoch_seconds
    return replace(hypnogram, stages=hypnogram.stages[kept], origin=origin)


def _find_stages(night: Night, recording: Recording, options: HypnogramOptions) -> Hypnogram | None:
    found, without = [], []
    for path in night.hypnograms:
        try:
            hypnogram = read_hypnogram(path, options, recording)
            found.append(place_on_recording(hypnogram, recording, str(path), options))
        except NoStagesError as error:  # An events file need not hold stages.
            without.append(str(error))
    if not found:
        recording.notes += without
    if any(not np.array_equal(other.stages, found[0].stages) for other in found[1:]):
        raise HypnotorchError(
            f"{night.path} has several hypnograms, which differ: {listing(night.hypnograms)}. "
            "Keep one, or name it in the hypnogram column of data.manifest."
        )
    try:
        hypnogram = found[0] if found else read_annotated_stages(recording, options)
    except NoStagesError:
        return None
    if not found:
        hypnogram = place_on_recording(
            hypnogram, recording, "Its scoring", replace(options, offset=0.0)
        )
    return hypnogram if len(hypnogram.stages) else None


def _first_eeg(recording: Recording, choice: ChosenLeads) -> int:
    """Return a channel that stands for the night, the same whichever a model reads."""
    kinds = [channels.channel_kind(channel) for channel in recording.channels]
    return kinds.index("eeg") if "eeg" in kinds else choice.derivations[0].terms[0][0]


def _quality(
    opened: OpenedNight, choice: ChosenLeads, stored: StoredNight, scored: Mask
) -> SignalQuality:
    def find_blanks() -> list[list[int]]:
        blocks = [~stored[i : i + 256].any(axis=2) for i in range(0, len(stored), 256)]
        return [np.flatnonzero(blank).tolist() for blank in np.concatenate(blocks).T]

    leads, length = opened.leads, opened.hypnogram.epoch_seconds
    quality = check_signals(leads, choice)
    blanks = cached_check(stored.path, note_on(stored.path, "blanks"), find_blanks)
    for lead, epochs in zip(choice.derivations, blanks, strict=True):
        middles = stored.origin + length * (np.array(epochs, int)[scored[epochs]] + 0.5)
        middles = middles[~channels.epochs_in(lead.left_out, middles)]
        if len(middles) > _FLAT_SHARE * scored.sum():
            lost = leads.measure(lead.terms).missing.take(
                middles.astype(int) // STEP_SECONDS, mode="clip"
            )
            state = "missing" if lost.mean() > 0.5 else "flat"
            count = counted(len(middles), "scored epoch")
            quality.warnings.append(f"'{lead.label}' is {state} in {count}.")
    return quality
