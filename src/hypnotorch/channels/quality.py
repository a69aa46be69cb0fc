"""What a user should know of the leads that are read from a recording."""

from typing import NamedTuple

import numpy as np

from hypnotorch.channels import bad_leads
from hypnotorch.channels.leads import Leads
from hypnotorch.channels.matching import BadStretch, Derivation, channel_kind, describe
from hypnotorch.channels.measures import STEP_SECONDS, LeadMeasures
from hypnotorch.channels.montage import ChosenLeads
from hypnotorch.errors import counted, listing
from hypnotorch.hypnogram import find_stretches
from hypnotorch.naming import option
from hypnotorch.notes import Note

PLAUSIBLE_RANGE = (8, 2000)  # µV from peak to peak in a typical epoch
_CLIPPED_SHARE = 0.002


class SignalQuality(NamedTuple):
    """The result of checking a recording's leads."""

    warnings: list[str]
    amplitudes: list[float | None]  # of each derivation: what a typical epoch spans, in µV


def describe_choice(leads: Leads, choice: ChosenLeads) -> list[str]:
    """Say what was derived, against which reference, and which units had to be assumed."""
    notes = describe(leads.recording, choice.names, choice.derivations)
    if not leads.has_chosen:
        return notes
    own = {lead.label for lead in leads.referenced.derivations}
    if referenced := [lead.label for lead in choice.derivations if lead.label in own]:
        against = "the reference given" if leads.options.names_reference else "a mastoid"
        notes.append(
            Note(
                "referenced",
                f"The electrodes share a common lead, so they are read against {against}: "
                f"{listing(referenced)}. To read them as stored, use "
                f"{option('reference', 'none')}.",
            )
        )
    return notes


def check_signals(leads: Leads, choice: ChosenLeads, reads_mains: bool = True) -> SignalQuality:
    """Check the leads. EMG is left out: atonia is faint by nature, and an envelope has plateaus."""
    measures = {
        index: leads.measure_lead(lead)
        for index, lead in enumerate(choice.derivations)
        if lead.kind != "emg"
    }
    warnings = _of_marks(leads, choice) + _of_stretches(leads, choice)
    amplitudes: list[float | None] = [None] * len(choice.derivations)
    for index, own in measures.items():
        lead = choice.derivations[index]
        if own.span.any():
            amplitudes[index] = float(np.median(own.span[own.span > 0]))
        typical = amplitudes[index] if leads.options.human else None
        warnings += _of_samples(
            lead,
            LeadMeasures(*(x[leads.steps] for x in own)),
            typical,
            leads.recording.may_lose_samples,
        )
    eeg = {i: own for i, own in measures.items() if choice.derivations[i].kind != "eog"}
    warnings += _of_no_eeg(choice, eeg, reads_mains)
    return SignalQuality(list(dict.fromkeys(warnings)), amplitudes)


def _of_marks(leads: Leads, choice: ChosenLeads) -> list[str]:
    warnings = list(leads.referenced.notes) if leads.has_chosen else []
    channels = leads.recording.channels
    marked = [channels[i] for i, reason in leads.excluded.items() if reason != "excluded"]
    labels = [channel.label for channel in marked if channel_kind(channel) != "other"]
    if choice.by_user:
        if named := [lead.label for lead in choice.derivations if leads.reason_against(lead)]:
            warnings.append(
                Note(
                    "marked_but_read",
                    f"The file marks {listing(named)} as bad. It is read, as you named it.",
                )
            )
    elif labels:
        warnings.append(
            Note("marked", f"The file marks {listing(labels)} as bad, which is therefore left out.")
        )
    return warnings


def _of_stretches(leads: Leads, choice: ChosenLeads) -> list[str]:
    warnings: list[str] = []
    way_out = f"To read it all the same, set {option('keep_bad_leads', True)}."
    for lead in (*choice.derivations, *choice.dropped):
        if lead.left_out and not leads.reason_against(lead):
            when = "all night" if lead in choice.dropped else _when(lead.left_out)
            causes = " or ".join(dict.fromkeys(stretch.cause for stretch in lead.left_out))
            warnings.append(
                Note(
                    "left_out",
                    f"'{lead.label}' is {causes} {when}, and is left out. {way_out}",
                    lead=lead.label,
                )
            )
        elif lead.left_out:
            warnings.append(
                Note(
                    "read_as_blank",
                    f"'{lead.label}' is {lead.left_out[0].cause}, and is read as a blank.",
                    lead=lead.label,
                )
            )
        if lead.unreferenced:
            mastoid = leads.recording.channels[lead.terms[1][0]].label
            warnings.append(
                Note(
                    "loose_mastoid",
                    f"The mastoid '{mastoid}' is {lead.unreferenced[0].cause} "
                    f"{_when(lead.unreferenced)}, and is not subtracted there.",
                    lead=mastoid,
                )
            )
    if choice.by_user:
        judged = [lead for lead in choice.derivations if lead.kind != "emg"]
        measures, kinds = [leads.measure_lead(lead) for lead in judged], [x.kind for x in judged]
        found = bad_leads.find_bad_stretches(measures, kinds) if len(judged) > 1 else []
        warnings += [
            Note(
                "bad_but_read",
                f"'{lead.label}' is {bad[0].cause} {_when(bad)}. It is read, as you named it.",
                lead=lead.label,
            )
            for lead, bad in zip(judged, found, strict=False)
            if bad
        ]
    return warnings


def _of_samples(
    lead: Derivation, own: LeadMeasures, typical: float | None, lossy: bool
) -> list[str]:
    warnings: list[str] = []
    if typical and not PLAUSIBLE_RANGE[0] <= typical <= PLAUSIBLE_RANGE[1]:
        warnings.append(
            Note(
                "amplitude",
                f"'{lead.label}' has an implausible amplitude: "
                f"a typical epoch spans {typical:.3g} µV. Check its unit and gain.",
                lead=lead.label,
                microvolts=typical,
            )
        )
    recorded = own.missing <= 0.5
    if recorded.any() and (clipped := own.clipped[recorded].mean()) > _CLIPPED_SHARE:
        warnings.append(
            Note(
                "clipped",
                f"'{lead.label}' is clipped in {clipped:.1%} of its samples.",
                lead=lead.label,
                share=float(clipped),
            )
        )
    if lossy and (lost := own.missing[recorded].sum()):
        warnings.append(
            Note(
                "holes",
                f"'{lead.label}' is missing {lost * STEP_SECONDS:,.3g} s in short holes "
                f"({lost / recorded.sum():.2%} of its samples), which are bridged.",
                lead=lead.label,
            )
        )
    return warnings


def _of_no_eeg(choice: ChosenLeads, eeg: dict[int, LeadMeasures], hum: bool) -> list[str]:
    """Warn where every EEG lead that is read looks like noise."""
    if not eeg:
        return []
    live = np.any([own.live for own in eeg.values()], axis=0)
    sound = [
        own.live & ~bad_leads.is_suspect(own, bad_leads.BRIEF, hum=hum, alone=True)
        for own in eeg.values()
    ]
    doubtful = live & ~np.any(sound, axis=0)
    stretches = [
        BadStretch(first * STEP_SECONDS, stop * STEP_SECONDS, "noise")
        for first, stop in find_stretches(doubtful)
        if doubtful[first]
    ]
    if not stretches:
        return []
    when = "" if doubtful.sum() > 0.9 * live.sum() else f" {_when(stretches)}"
    labels = listing(choice.derivations[index].label for index in eeg)
    return [
        Note(
            "no_eeg",
            f"No lead looks like EEG{when} ({labels}), so the stages may mean nothing. "
            f"Check the electrodes, and the reference ({option('reference')}).",
            share=float(doubtful.sum() / live.sum()),
            stretches=stretches,
        )
    ]


def _when(stretches: tuple[BadStretch, ...] | list[BadStretch]) -> str:
    minutes = sum(end - begin for begin, end, _ in stretches) / 60
    if len(stretches) == 1:
        return f"from minute {stretches[0].begin / 60:,.0f} to {stretches[0].end / 60:,.0f}"
    return f"for {counted(round(minutes), 'minute')} in {len(stretches)} stretches"
