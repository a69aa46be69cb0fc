"""Which leads a model reads from each recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from hypnotorch.channels import matching
from hypnotorch.channels.bad_leads import find_bad_stretches
from hypnotorch.channels.leads import Leads
from hypnotorch.channels.matching import (
    BadStretch,
    Derivation,
    electrodes,
    holds_other_signal,
    kind_of,
)
from hypnotorch.channels.measures import STEP_SECONDS
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.naming import option

Mode = Literal["fixed", "pairs", "any"]
Slots = list[list[str]]  # for each input, the names that may fill it, in order of preference

# How many of a kind are taken from a file. Each EEG–EOG pair is a pass over the night.
_MOST = {"pairs": {"eeg": 4, "eog": 2}, "any": {"eeg": 6, "eog": 2}}
_NEARLY_ALL = 0.9  # of a night; a lead that is bad for longer gives way to another
EMG_IN_PAIRS = "A model of EEG–EOG pairs has no input for EMG, and reads it as if it were an EEG."


class ChosenLeads(NamedTuple):
    """What is read from one recording."""

    names: list[str]
    derivations: list[Derivation]
    dropped: tuple[Derivation, ...] = ()  # leads that are left out all night
    by_user: bool = False

    @property
    def kinds(self) -> list[str]:
        """The kind of each lead that is read."""
        return [derivation.kind for derivation in self.derivations]


@dataclass(frozen=True)
class Montage:
    """A model's inputs. It reads all of them in order, each EEG–EOG pair, or any number."""

    slots: Slots
    kinds: list[str]
    mode: Mode = "fixed"
    # Who filled the slots. Only for a model's own can others stand in, and the user's are
    # never altered or left out.
    chosen_by: Literal["model", "cohort", "user"] = "model"

    @property
    def names(self) -> list[str]:
        """The preferred name for each input."""
        return [slot[0] for slot in self.slots]

    def named(self, slots: Slots) -> "Montage":
        """Return the montage with the user's channels in place of a trained model's."""
        if self.mode != "fixed" and slots:
            return Montage(slots, [slot_kind(slot) for slot in slots], self.mode, "user")
        if len(slots) != len(self.slots) or not slots:
            raise HypnotorchError(
                f"The model reads {counted(len(self.slots), 'channel')} ({listing(self.names)}), "
                f"but {option('channels')} names {len(slots)}. Give one for each, in that order."
            )
        return replace(self, slots=slots, chosen_by="user")

    def choose(self, leads: Leads) -> ChosenLeads:
        """Return the leads to read from a recording."""
        if self.chosen_by == "user":
            found = [self._fill(slot, leads) for slot in self.slots]
            return self._as_choice(found)._replace(by_user=True)
        if self.mode == "fixed" or self.chosen_by == "cohort":
            choice = self._choose_each(leads)
        else:
            choice = self._choose_any(leads)
        if leads.options.names_reference and not any(
            derivation.terms == own.terms
            for derivation in choice.derivations
            for own in leads.referenced.derivations
        ):
            raise HypnotorchError(
                f"{option('reference')} cannot apply to {leads.recording.name}, from "
                f"which the model reads its own {listing(choice.names)}. Leave it out, or name "
                f"other derivations with {option('channels')}."
            )
        return choice

    def is_own(self, choice: ChosenLeads) -> bool:
        """Whether `choice` holds just the channels that this montage names."""
        return len(choice.names) == len(self.slots) and all(
            electrodes(name) in map(electrodes, slot)
            for name, slot in zip(choice.names, self.slots, strict=True)
        )

    def _fill(self, slot: list[str], leads: Leads) -> tuple[str, Derivation]:
        """Return the first of a slot's names that the recording has, a sound one if it can."""
        find = leads.find_offered if self.chosen_by == "cohort" else leads.find
        unwanted = []
        for name in slot:
            if (found := find(name)) and (
                self.chosen_by == "user" or _is_as_named(found, name, leads)
            ):
                avoided = self.chosen_by == "cohort" and len(slot) > 1 and leads.avoids(name)
                if not (avoided or leads.reason_against(found)):
                    return name, found
                unwanted.append((name, found))
        if not unwanted:
            raise matching.missing_channel_error(leads.recording, slot)
        return unwanted[0]

    def _as_choice(self, found: list[tuple[str, Derivation]]) -> ChosenLeads:
        derivations = [derivation for _, derivation in found]
        if self.mode == "fixed":
            derivations = [d._replace(kind=k) for d, k in zip(derivations, self.kinds, strict=True)]
        return ChosenLeads([name for name, _ in found], derivations)

    def _choose_each(self, leads: Leads) -> ChosenLeads:
        """Fill every input. One whose lead is excluded or bad is read as a blank."""
        lone = len(self.slots) == 1 and self.kinds[0] in ("eeg", "other")
        if lone and self.chosen_by == "model" and not has_any(leads, self.slots[0]):
            eeg = leads.offered("eeg")
            if len(eeg) == 1 and (only := leads.find_offered(eeg[0])):
                return self._as_choice([(eeg[0], only)])
        choice = self._as_choice([self._fill(slot, leads) for slot in self.slots])
        derivations = with_bad_stretches(leads, choice.derivations)
        eeg_reasons = [leads.reason_against(d) for d in derivations if d.kind not in ("eog", "emg")]
        if eeg_reasons and all(eeg_reasons):
            raise HypnotorchError(
                f"The model reads {listing(choice.names)}, which in {leads.recording.name} is "
                f"{eeg_reasons[0]}. Choose what to read with {option('channels')}."
            )
        return choice._replace(derivations=derivations)

    def _choose_any(self, leads: Leads) -> ChosenLeads:
        """Take the model's own channels, and for a kind that the file lacks, what it offers."""
        found: list[tuple[str, Derivation]] = []
        spares: dict[str, list[str]] = {}
        for kind in dict.fromkeys([*(self.kinds or ["eeg", "eog"]), "eeg"]):
            own = [s for s, k in zip(self.slots, self.kinds, strict=True) if k == kind]
            present = [self._fill(s, leads) for s in own if has_any(leads, s)]
            found += present
            has_eeg = any(derivation.kind not in ("eog", "emg") for _, derivation in found)
            if not present and kind != "other" and not (kind == "eeg" and has_eeg and not own):
                offered = leads.offered(kind)
                spares[kind] = [x for x in offered if not matching.is_last_resort(x)] or offered
                found += _take(spares[kind], _MOST[self.mode].get(kind, 1), leads)
        if all(derivation.kind in ("eog", "emg") for _, derivation in found):
            raise no_eeg_error(leads)

        dropped: list[Derivation] = []
        while True:
            judged = with_bad_stretches(leads, [derivation for _, derivation in found])
            found = [(name, lead) for (name, _), lead in zip(found, judged, strict=True)]
            useless = [
                (name, lead)
                for name, lead in found
                if is_bad_all_night(lead, leads)
                or (spares.get(lead.kind) and _is_dead(lead, leads))
            ]
            if not useless:
                break
            for name, lead in useless:
                found.remove((name, lead))
                dropped.append(lead._replace(left_out=lead.left_out or _all_night(leads, "flat")))
                found += _take(spares.get(lead.kind, []), 1, leads)
        return self._as_choice(found)._replace(dropped=tuple(dropped))


def has_any(leads: Leads, names: Sequence[str]) -> bool:
    """Whether the recording has one of `names` that is neither excluded nor marked as bad."""
    found = {name: leads.find(name) for name in names}
    return any(
        x and _is_as_named(x, name, leads) and not leads.reason_against(x)
        for name, x in found.items()
    )


def _is_as_named(lead: Derivation, name: str, leads: Leads) -> bool:
    """Whether a lead may be what its name says. An `O2` in per cent is no EEG."""
    channels = leads.recording.channels
    return kind_of(name) == "other" or not any(
        holds_other_signal(channels[i]) for i, _ in lead.terms
    )


def with_bad_stretches(leads: Leads, derivations: Sequence[Derivation]) -> list[Derivation]:
    """Return the derivations, each with the stretches in which it is to be left out."""
    result = []
    for lead in derivations:
        reason = leads.reason_against(lead)
        result.append(lead._replace(left_out=_all_night(leads, reason) if reason else ()))
    judged = [i for i, lead in enumerate(result) if lead.kind != "emg" and not lead.left_out]
    if len(judged) > 1 and not leads.options.keep_bad_leads:
        measures = [leads.measure_lead(result[index]) for index in judged]
        found = find_bad_stretches(measures, [result[index].kind for index in judged])
        for index, stretches in zip(judged, found, strict=True):
            result[index] = result[index]._replace(left_out=stretches)
    return result


def is_bad_all_night(lead: Derivation, leads: Leads) -> bool:
    """Whether so much of a lead is left out that it is not worth reading."""
    middles = STEP_SECONDS * (np.array(leads.steps) + 0.5)
    return bool(matching.epochs_in(lead.left_out, middles).mean() > _NEARLY_ALL)


def slot_kind(slot: Sequence[str]) -> str:
    """Return the kind of channel that the names in a slot stand for."""
    return next((kind for kind in map(kind_of, slot) if kind != "other"), "other")


def input_groups(kinds: Sequence[str], pairs: bool) -> list[list[int]]:
    """Return the sets of channels that a network reads: all at once, or each EEG with each EOG."""
    if not pairs:
        return [list(range(len(kinds)))]
    eeg = [index for index, kind in enumerate(kinds) if kind != "eog"]
    eog = [index for index, kind in enumerate(kinds) if kind == "eog"]
    return [[a, b] for a in eeg for b in eog] or [[index] for index in eeg + eog]


def no_eeg_error(leads: Leads) -> HypnotorchError:
    """Return the error for a recording that offers no EEG."""
    recording = leads.recording
    labels = listing(matching.unique_labels(recording), most=20)
    if matching.labels_of_kind(recording, "eeg"):
        return HypnotorchError(
            f"Every EEG channel of {recording.name} is excluded or marked as bad. It has "
            f"{labels}: to read some all the same, name them with {option('channels')}."
        )
    return HypnotorchError(
        f"{recording.name} has no channel that is recognised as EEG by its label and rate. It has "
        f"{labels}: choose with {option('channels')}."
    )


def _take(names: list[str], count: int, leads: Leads) -> list[tuple[str, Derivation]]:
    """Remove the first `count` of the offered `names`, and return them with their leads."""
    taken, names[:] = names[:count], names[count:]
    return [(name, lead) for name in taken if (lead := leads.find_offered(name))]


def _is_dead(lead: Derivation, leads: Leads) -> bool:
    if lead.kind == "emg" or leads.options.keep_bad_leads:
        return False
    return bool(np.mean(leads.measure_lead(lead).live[leads.steps]) < 0.01)


def _all_night(leads: Leads, cause: str) -> tuple[BadStretch, ...]:
    return (BadStretch(0.0, leads.recording.span, cause),)
