"""A recording as each model reads it, and what is worth saying about that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hypnotorch.errors import counted, listing
from hypnotorch.io.recordings.channels import unique_labels
from hypnotorch.io.recordings.identify import wearable_device
from hypnotorch.io.recordings.leads import Leads
from hypnotorch.io.recordings.montage import (
    EMG_IN_PAIRS,
    ChosenLeads,
    Montage,
    has_any,
    input_groups,
)
from hypnotorch.io.recordings.quality import check_signals, describe_choice
from hypnotorch.models.pipeline import montage_of, pipeline_of
from hypnotorch.models.published import unseen_device_warning
from hypnotorch.networks import Network
from hypnotorch.preprocessing import Mask, PreprocessedNight, preprocess

_OPTION = "--channels"


@dataclass(frozen=True)
class ModelInput:
    """What one model reads of a night."""

    choice: ChosenLeads
    prepared: PreprocessedNight
    groups: list[list[int]]
    blank: Mask  # epochs that get no stage
    notes: list[str]


def montage_for(network: Network, names: Sequence[str] | None) -> Montage:
    """Return the model's own inputs, or the channels that the user names in their place."""
    montage = montage_of(network)
    return montage if names is None else montage.named([[name] for name in names], _OPTION)


def read_inputs(
    leads: Leads,
    networks: Sequence[Network],
    names: Sequence[str] | None,
    origin: float,
    n_epochs: int,
) -> list[ModelInput]:
    """Preprocess a night for each model. Those that read alike, as folds do, share the work."""
    done: dict[object, tuple[PreprocessedNight, list[str]]] = {}
    inputs = []
    for network in networks:
        choice = _choose(leads, network, names)
        steps = pipeline_of(network).preprocessing
        if (key := (*choice.derivations, steps)) not in done:
            prepared = preprocess(leads.recording, choice.derivations, steps, origin, n_epochs)
            done[key] = prepared, _notes_on_signals(leads, choice, prepared)
        prepared, faults = done[key]

        minor = ("emg",) if network.any_channels else ("eog", "emg")
        needed = [index for index, kind in enumerate(choice.kinds) if kind not in minor]
        blank = np.asarray(prepared.blank[:, needed or slice(None)].all(axis=1))
        notes = [*_notes_on_channels(leads, network, choice), *faults]
        groups = input_groups(choice.kinds, montage_of(network).mode == "pairs")
        inputs.append(
            ModelInput(choice, prepared, groups, blank, notes + _notes_on_length(network, blank))
        )
    return inputs


def _choose(leads: Leads, network: Network, names: Sequence[str] | None) -> ChosenLeads:
    if leads.recording.labelled_by_user:
        # The names only label an array's rows. A model that finds none of its own takes them all.
        own, labels = montage_of(network), unique_labels(leads.recording)
        fits = own.mode == "fixed" and len(labels) == len(own.slots)
        found = all(has_any(leads, slot, _OPTION) for slot in own.slots)
        names = labels if fits and not found else None
    if names is not None:
        leads.options.check_named_channels(names)
    return montage_for(network, names).choose(leads, _OPTION)


def _notes_on_channels(leads: Leads, network: Network, choice: ChosenLeads) -> list[str]:
    notes, own = describe_choice(leads, choice), montage_of(network)
    if own.mode != "any" and not own.is_own(choice):
        notes.append(
            f"Reading {listing(choice.names)} in place of the model's {listing(own.names)}."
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
                f"'{derivation.label}' is sampled at {sfreq:g} Hz. The model is known to do "
                f"poorly under {network.limits.lowest_sfreq:g} Hz."
            )
    return notes


def _notes_on_signals(leads: Leads, choice: ChosenLeads, prepared: PreprocessedNight) -> list[str]:
    notes = check_signals(leads, choice).warnings
    missing = prepared.missing & prepared.recorded[:, None]
    for index, derivation in enumerate(choice.derivations):
        for state, mask in (("flat", prepared.flat), ("missing", missing)):
            if count := int(mask[:, index].sum()):
                notes.append(f"'{derivation.label}' is {state} in {counted(count, 'epoch')}.")
    if lost := int((~prepared.recorded).sum()):
        notes.append(f"Gaps or missing samples leave {counted(lost, 'epoch')} without a stage.")
    return notes


def _notes_on_length(network: Network, blank: Mask) -> list[str]:
    notes, context = [], network.context_epochs
    length = int((~blank).sum()) if network.inference_windows.skips_blanks else len(blank)
    if length < context:
        notes.append(
            f"The recording is too short for the model's context: {counted(length, 'epoch')}, "
            f"where it was trained on {context}."
        )
    if context > 1 and blank.mean() > 0.5:
        notes.append(
            f"The recording is mostly gaps or flat ({blank.mean():.0%}). The model reads each "
            "epoch among its neighbours, and is known to do poorly without them."
        )
    return notes
