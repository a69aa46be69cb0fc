"""A recording as each model reads it, and what is worth saying about that."""

from collections.abc import Sequence
from dataclasses import replace

from hypnotorch.channels.identify import wearable_device
from hypnotorch.channels.leads import Leads
from hypnotorch.channels.matching import Derivation
from hypnotorch.channels.montage import (
    EMG_IN_PAIRS,
    ChosenLeads,
)
from hypnotorch.errors import counted, listing
from hypnotorch.hypnogram import Hypnogram
from hypnotorch.models.pipeline import input_spec_of, montage_of, pipeline_of
from hypnotorch.models.published import unseen_device_warning
from hypnotorch.networks import Network
from hypnotorch.night import LoadedNight, NightOptions, OpenedNight, load_night, preprocess_grid
from hypnotorch.notes import Note
from hypnotorch.pipeline import Pipeline
from hypnotorch.preprocessing import Mask, PreprocessedNight, Preprocessing
from hypnotorch.recording import Recording

ModelInput = LoadedNight[PreprocessedNight]


def for_models(options: NightOptions, pipelines: Sequence[Pipeline], n_stages: int) -> NightOptions:
    """Return the options with the epochs and the species of the models that are to read a night."""
    length, human = (
        pipelines[0].preprocessing.epoch_seconds,
        all(p.species == "human" for p in pipelines),
    )
    hypnogram = replace(options.hypnogram, stages=n_stages, grid_seconds=length, human=human)
    return replace(
        options, hypnogram=hypnogram, leads=replace(options.leads, human=human), lights_marks=human
    )


def load_for_models(
    opened: OpenedNight, networks: Sequence[Network], channels: Sequence[str] | None
) -> tuple[list[ModelInput], list[str]]:
    """Return the night as each model reads it, and the notes on that."""
    done: dict[object, PreprocessedNight] = {}

    def once(
        recording: Recording, leads: Sequence[Derivation], steps: Preprocessing, grid: Hypnogram
    ) -> PreprocessedNight:
        if (key := (*leads, steps)) not in done:  # Models that read alike, as folds do, share it.
            done[key] = preprocess_grid(recording, leads, steps, grid)
        return done[key]

    inputs, notes = [], []
    for network in networks:
        inputs.append(night := load_night(opened, input_spec_of(network), once, channels))
        notes += [*night.notes, *_notes_on_channels(opened.leads, network, night.choice)]
        notes += [
            *night.quality.warnings,
            *_notes_on_blanks(night),
            *_notes_on_length(network, night.blank),
        ]
    return inputs, notes


def _notes_on_channels(leads: Leads, network: Network, choice: ChosenLeads) -> list[str]:
    notes, own = list[str](), montage_of(network)
    if own.mode != "any" and not own.is_own(choice):
        notes.append(
            Note(
                "other_channels",
                f"Reading {listing(choice.names)} in place of the model's {listing(own.names)}.",
            )
        )
    if own.mode == "pairs" and network.n_chans > 1 and "eog" not in choice.kinds:
        notes.append(
            "There is no EOG channel, so the model reads a blank one. REM is less certain."
        )
    if own.mode == "pairs" and "emg" in choice.kinds:
        notes.append(EMG_IN_PAIRS)
    if unseen := unseen_device_warning(
        pipeline_of(network).trained_on, wearable_device(leads.recording)
    ):
        notes.append(unseen)
    for derivation in choice.derivations:
        sfreq = leads.recording.channels[derivation.terms[0][0]].sfreq
        if sfreq < network.limits.lowest_sfreq and derivation.kind != "emg":
            notes.append(
                Note(
                    "low_rate",
                    f"'{derivation.label}' is sampled at {sfreq:g} Hz. The model is known to do "
                    f"poorly under {network.limits.lowest_sfreq:g} Hz.",
                    lead=derivation.label,
                )
            )
    return notes


def _notes_on_blanks(night: ModelInput) -> list[str]:
    notes, choice, prepared = list[str](), night.choice, night.prepared
    missing = prepared.missing & prepared.recorded[:, None]
    for index, derivation in enumerate(choice.derivations):
        for state, mask in (("flat", prepared.flat), ("missing", missing)):
            if count := int(mask[:, index].sum()):
                notes.append(
                    Note(
                        state,
                        f"'{derivation.label}' is {state} in {counted(count, 'epoch')}.",
                        lead=derivation.label,
                    )
                )
    if lost := int((~prepared.recorded).sum()):
        notes.append(
            Note("gaps", f"Gaps or missing samples leave {counted(lost, 'epoch')} without a stage.")
        )
    return notes


def _notes_on_length(network: Network, blank: Mask) -> list[str]:
    notes, context = list[str](), network.context_epochs
    length = int((~blank).sum()) if network.inference_windows.skips_blanks else len(blank)
    if length < context:
        notes.append(
            Note(
                "too_short",
                f"The recording is too short for the model's context: {counted(length, 'epoch')}, "
                f"where it was trained on {context}.",
            )
        )
    if context > 1 and blank.mean() > 0.5:
        notes.append(
            Note(
                "mostly_blank",
                f"The recording is mostly gaps or flat ({blank.mean():.0%}). The model reads each "
                "epoch among its neighbours, and is known to do poorly without them.",
            )
        )
    return notes
