"""A source's night, loaded into the store."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hypnotorch.channels import matching
from hypnotorch.channels.identify import explain_labels, wearable_device
from hypnotorch.channels.measures import STEP_SECONDS
from hypnotorch.channels.montage import ChosenLeads
from hypnotorch.channels.quality import SignalQuality
from hypnotorch.data.cache_notes import cached_measures
from hypnotorch.data.options import DataOptions
from hypnotorch.data.sources.source import Night
from hypnotorch.data.store import StoredNight, store_night
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.hypnogram import UNSCORED, Shares, Stages
from hypnotorch.io.hypnograms.stage_names import EpochLengthError
from hypnotorch.io.recordings import SampleOptions, open_parts
from hypnotorch.io.recordings.datasets import known_dataset
from hypnotorch.naming import calling
from hypnotorch.night import (
    InputSpec,
    LoadedNight,
    OpenedNight,
    describe_epochs,
    load_night,
    open_night,
)
from hypnotorch.notes import Note, facts_of
from hypnotorch.recording import Recording, microvolts_per

_FLAT_SHARE = 0.01  # of the scored epochs; any long night has a few

Opened = tuple[Night, OpenedNight]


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
    kept_epochs: str  # which they are, as a phrase
    listed: Night
    folder_codes: frozenset[int]  # the stage codes by which its own were read
    notes: tuple[str, ...] = ()
    votes: Shares | None = None  # of its scorers, under soft labels; zero where it has none
    taught: Shares | None = None  # a teacher's, where no person scored; zero elsewhere

    @property
    def labelled(self) -> bool:
        """Whether any epoch has a stage."""
        return bool((self.stages != UNSCORED).any())

    @property
    def training_stages(self) -> Stages:
        """A person's stages, and elsewhere the teacher's likeliest."""
        if self.taught is None:
            return self.stages
        return np.where(self.taught.any(1), self.taught.argmax(1), self.stages).astype(np.int8)

    def targets(self, n_stages: int) -> Shares:
        """Return each stage's probability: the votes, the teacher's, or else all on the label."""
        shares = (self.stages[:, None] == np.arange(n_stages)).astype(np.float32)
        for own in (self.votes, self.taught):
            if own is not None:
                shares = np.where(own.any(1, keepdims=True), own, shares)
        return shares


def open_listed(
    night: Night, options: DataOptions, cache_dir: Path, codes: frozenset[int] = frozenset()
) -> Opened:
    """Open a night that a source has listed. `codes` are the stage codes of its whole cohort."""
    labels = night.channels if night.path.suffix.lower() == ".npy" else ()
    recording = open_parts(
        [night.path, *night.parts], SampleOptions(night.sfreq, night.unit, labels)
    )
    explain_labels(recording, night.labels)
    measurer = partial(cached_measures, cache_dir)
    own = options.for_night(night)

    def opened(**changes: Any) -> Opened:
        changed = replace(own, hypnogram=replace(own.hypnogram, neighbours_codes=codes, **changes))
        return night, open_night(
            recording, night.hypnograms, changed, search=True, measurer=measurer
        )

    try:
        return opened()
    except EpochLengthError as error:
        if not (night.own_epochs and error.length):
            raise
        return opened(epoch_seconds=error.length)


def prepare_night(
    listed: Opened, options: DataOptions, inputs: InputSpec, cache_dir: Path
) -> PreparedNight:
    """Load a night into the store."""
    night, opened = listed
    recording, cell = opened.recording, f"the manifest's channels cell for {night.name}"
    with calling("channels", cell) if night.channels else nullcontext():
        loaded = load_night(
            opened, inputs, partial(store_night, cache_dir, night.name), night.channels or None
        )
    choice, own = loaded.choice, options.for_night(night)
    if not loaded.prepared.usable.any():
        raise HypnotorchError(
            f"{recording.name} is flat throughout on {listing(choice.names)}. "
            "Choose other channels."
        )
    loaded.quality.warnings.extend(_of_blanks(opened, loaded))
    read = [recording.channels[index] for d in choice.derivations for index, _ in d.terms]
    unread = [Note("no_stages", str(error)) for error in opened.without_stages]
    return PreparedNight(
        name=night.name,
        subject=night.subject,
        cohort=night.cohort,
        windows=loaded.prepared,
        stages=loaded.stages,
        channels=choice.names,
        kinds=choice.kinds,
        groups=loaded.groups,
        simulated=recording.simulated,
        dataset=night.dataset or known_dataset(recording),
        fingerprint=recording.fingerprint(_first_eeg(recording, choice)),
        quality=loaded.quality,
        device=wearable_device(recording),
        units_known=all(microvolts_per(channel.unit) is not None for channel in read),
        covariates=night.covariates,
        partly_reviewed=opened.hypnogram.n_from_model > 0,
        kept_epochs=describe_epochs(own.in_bed, own.wake_margin_minutes),
        listed=night,
        folder_codes=guessed_codes(opened),
        votes=opened.hypnogram.votes_on_grid() if options.soft_labels else None,
        notes=(
            *recording.notes,
            *unread,
            *opened.bed.notes,
            *opened.hypnogram.notes,
            *loaded.notes,
        ),
    )


def guessed_codes(opened: OpenedNight) -> frozenset[int]:
    """Return the stage codes that were taken to be the usual ones."""
    found = facts_of(opened.hypnogram.notes, "usual_codes")
    return frozenset().union(*(facts["codes"] for facts in found))


def _first_eeg(recording: Recording, choice: ChosenLeads) -> int:
    """Return a channel that stands for the night, the same whichever a model reads."""
    kinds = [matching.channel_kind(channel) for channel in recording.channels]
    return kinds.index("eeg") if "eeg" in kinds else choice.derivations[0].terms[0][0]


def _of_blanks(opened: OpenedNight, loaded: LoadedNight[StoredNight]) -> list[str]:
    stored, grid, warnings = loaded.prepared, opened.hypnogram, list[str]()
    scored = stored.recorded & (grid.stages != UNSCORED)
    for lead, blank in zip(loaded.choice.derivations, stored.blank.T, strict=True):
        middles = grid.origin + grid.epoch_seconds * (np.flatnonzero(blank & scored) + 0.5)
        middles = middles[~matching.epochs_in(lead.left_out, middles)]
        if len(middles) > _FLAT_SHARE * scored.sum():
            lost = opened.leads.measure(lead.terms).missing.take(
                middles.astype(int) // STEP_SECONDS, mode="clip"
            )
            state = "missing" if lost.mean() > 0.5 else "flat"
            text = f"'{lead.label}' is {state} in {counted(len(middles), 'scored epoch')}."
            warnings.append(Note(state, text, lead=lead.label))
    return warnings
