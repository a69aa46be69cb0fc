"""Choosing the inputs of a new model that needs the same number of channels from every night."""

from collections.abc import Sequence

from hypnotorch.channels import matching
from hypnotorch.channels.leads import Leads
from hypnotorch.channels.matching import electrodes, kind_of
from hypnotorch.channels.montage import (
    Mode,
    Montage,
    Slots,
    has_any,
    is_bad_all_night,
    no_eeg_error,
    slot_kind,
    with_bad_stretches,
)

_MOST_JUDGED = 6


def choose_for_cohort(
    cohort: Sequence[Leads], preferred: Sequence[str], mode: Mode, common: bool = False
) -> tuple[Montage, list[str]]:
    """Return the same number of inputs for all recordings, and a sentence for each change.

    If a recording lacks a preferred channel, another of its kind that all have takes its place.
    If they share none, each gives its own best, unless only `common` ones will do. Failing
    that, the model does without.
    """

    def everywhere(name: str) -> bool:
        return all(has_any(leads, [name]) for leads in cohort)

    def offered_everywhere(name: str) -> bool:
        return everywhere(name) and not any(
            name in unwanted or leads.avoids(name)
            for leads, unwanted in zip(cohort, bad, strict=True)
        )

    # A reference that the user asks for applies to the leads that the recordings offer.
    own = [] if cohort[0].options.names_reference else preferred
    present = [name for name in own if everywhere(name)]
    slots: Slots = []
    notes = []
    for name in preferred:
        if name in present:
            slots.append([name])
            continue
        kind, used = kind_of(name), [*present, *(label for slot in slots for label in slot)]
        taken = set(map(electrodes, used))
        bad = [_bad_all_night(leads, kind) for leads in cohort]
        offers = [
            [label for label in leads.offered(kind) if label not in unwanted]
            for leads, unwanted in zip(cohort, bad, strict=True)
        ]
        spare = (label for label in offers[0] if electrodes(label) not in taken)
        if substitute := next(filter(offered_everywhere, spare), None):
            slots.append([substitute])
            notes.append(f"It reads '{substitute}' in place of '{name}'.")
        elif not common and all(offers) and kind != "other" and kind not in map(kind_of, used):
            slots.append(_best_first(offers))
            notes.append(f"It reads each night's best {kind.upper()} channel in place of '{name}'.")
        else:
            notes.append(f"It does without '{name}'.")
    if all(slot_kind(slot) == "eog" for slot in slots):
        odd = next((leads for leads in cohort if not leads.offered("eeg")), cohort[-1])
        raise no_eeg_error(odd)
    return Montage(slots, [slot_kind(slot) for slot in slots], mode, "cohort"), notes


def _bad_all_night(leads: Leads, kind: str) -> set[str]:
    """Return those of the best EEG leads that hold no EEG."""
    names = leads.offered("eeg")[:_MOST_JUDGED] if kind == "eeg" else []
    found = [lead for name in names if (lead := leads.find_offered(name))]
    return {
        lead.label for lead in with_bad_stretches(leads, found) if is_bad_all_night(lead, leads)
    }


def _best_first(offers: list[list[str]]) -> list[str]:
    """Return each recording's best label once: central ones first, then the commonest."""
    best = [labels[0] for labels in offers]
    return sorted(dict.fromkeys(best), key=lambda label: (matching.rank(label), -best.count(label)))
