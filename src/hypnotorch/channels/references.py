"""Reading electrodes against a reference: the opposite mastoid, or one that the user names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hypnotorch.channels import bad_leads
from hypnotorch.channels.matching import (
    BadStretch,
    Derivation,
    channel_kind,
    electrodes_of,
    holds_other_signal,
    is_scalp,
)
from hypnotorch.channels.measures import LeadMeasures, Terms
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.naming import option
from hypnotorch.notes import Note
from hypnotorch.recording import Channel, Recording

AVERAGE = "average"

_MASTOIDS = (("m1", "m2"), ("tp9", "tp10"))  # left and right; the second pair is a cap's
_EYES = re.compile(r"e[12]|[lr]|eog[12]")
_SCORING_SITES = ("c4", "c3", "f4", "f3", "o2", "o1")  # those of the scoring rules come first


@dataclass(frozen=True)
class ReferencedLeads:
    """The derivations that take the place of some stored channels."""

    derivations: list[Derivation] = field(default_factory=list)
    replaced: set[int] = field(default_factory=set)
    unsound: set[int] = field(default_factory=set)  # mastoids that are flat or noise
    notes: list[str] = field(default_factory=list)


def against_mastoids(
    recording: Recording, usable: Sequence[int], measure: Callable[[Terms], LeadMeasures]
) -> ReferencedLeads:
    """Read the electrodes that share a lead with a mastoid against the opposite one."""
    usable = [index for index in usable if not holds_other_signal(recording.channels[index])]
    parts = {index: electrodes_of(recording.channels[index]) for index in usable}
    kinds = {index: channel_kind(recording.channels[index]) for index in usable}
    sites = {index: own for index, own in parts.items() if own and _is_electrode(own, kinds[index])}
    result = ReferencedLeads()
    # A file may hold C3 beside C3-M2, which then needs no second copy.
    done = {own[0] for own in sites.values() if own[1:] in (("m1",), ("m2",))}
    result.replaced.update(i for i, own in sites.items() if len(own) == 1 and own[0] in done)
    for common in dict.fromkeys(own[1:] for own in sites.values()):
        group = {i: own[0] for i, own in sites.items() if own[1:] == common}
        mastoids = _mastoids(recording, parts, common)
        members = [i for i in group if i not in {*mastoids.values(), *result.replaced}]
        members.sort(key=lambda i: (*_SCORING_SITES, group[i]).index(group[i]))
        scalp = [index for index in members if kinds[index] == "eeg"]
        if not scalp:
            continue
        loose = _sound_mastoids(recording, mastoids, scalp, measure, result.notes)
        sides = {side: index for side, index in mastoids.items() if index in loose}
        result.unsound.update(set(mastoids.values()) - set(loose))
        result.replaced.update(mastoids.values())
        if not sides:
            if not common:
                labels = listing(recording.channels[index].label for index in scalp)
                result.notes.append(
                    Note(
                        "unknown_reference",
                        f"The reference of {labels} is unknown, and no mastoid can be subtracted. "
                        "Unless they were recorded against a mastoid, name another with "
                        f"{option('reference')}.",
                    )
                )
            continue
        for index in members:
            side = _opposite_side(group[index], kinds[index])
            if common == (_MASTOIDS[0][side],):
                continue
            mastoid = sides.get(side, next(iter(sides.values())))
            derivation = subtract(recording, index, mastoid)
            result.derivations.append(derivation._replace(unreferenced=loose[mastoid]))
            result.replaced.add(index)
        result.replaced.update(i for i in usable if parts[i][:1] and parts[i][0].startswith("net"))
    return result


def against_named(
    recording: Recording, usable: Sequence[int], reference: int | None
) -> ReferencedLeads:
    """Read every electrode against one channel, or with None against their average."""
    channels = recording.channels
    eeg = [index for index in usable if channel_kind(channels[index]) == "eeg"]
    own = () if reference is None else channels[reference].mean_of or (reference,)
    commons = {_common_lead(channels[index]) for index in own or eeg}
    common = commons.pop() if len(commons) == 1 else ()
    scalp = [i for i in eeg if _common_lead(channels[i]) == common and i not in own]
    if len(scalp) < (2 if reference is None else 1):
        raise HypnotorchError(
            f"{option('reference')} cannot apply to {recording.name}: too few of its EEG channels "
            f"({listing(channels[index].label for index in eeg)}) were recorded against the same "
            f"lead as that reference. Leave {option('reference')} out."
        )
    if reference is None:
        sides = [(name, *common) for name in _MASTOIDS[0]]
        mastoids = [i for i in usable if electrodes_of(channels[i]) in sides and i not in scalp]
        reference = recording.add_mean(AVERAGE, scalp + mastoids)
    eyes = [
        index
        for index in usable
        if channel_kind(channels[index]) == "eog"
        and _is_electrode(electrodes_of(channels[index]), "eog")
        and _common_lead(channels[index]) == common
    ]
    derivations = [subtract(recording, index, reference) for index in scalp + eyes]
    return ReferencedLeads(derivations, {*eeg, *eyes})


def subtract(recording: Recording, index: int, reference: int) -> Derivation:
    """Return one channel less another, under a name like C3-M2."""
    channel = recording.channels[index]
    label = f"{short_name(channel)}-{short_name(recording.channels[reference])}"
    return Derivation(label, channel_kind(channel), ((index, 1), (reference, -1)))


def short_name(channel: Channel) -> str:
    """Return the electrode as the file spells it: C3 for `EEG C3-Ref`."""
    if channel.site and not channel.site.startswith("net"):
        return channel.site
    if channel.mean_of:
        return channel.label
    label = re.sub(r"(?i)^(?:eeg|psg|raw)[\W_]+(?=[a-z]+\d|[a-z]+z\b)", "", channel.label.strip())
    if _common_lead(channel) or re.search(r"(?i)[\W_]ref$", label):
        label = re.sub(r"[\W_]+[^\W_]+\W*$", "", label)
    return label


def _common_lead(channel: Channel) -> tuple[str, ...]:
    parts = electrodes_of(channel)
    return parts[1:] if _is_electrode(parts, channel_kind(channel)) else ()


def _is_electrode(parts: tuple[str, ...], kind: str) -> bool:
    """Whether a label names one known electrode, and at most the lead that it is against."""
    if not 1 <= len(parts) <= 2 or parts[-1].isdigit():
        return False
    if kind == "eog":
        return _EYES.fullmatch(parts[0]) is not None
    return parts[0] in _MASTOIDS[0] or (kind == "eeg" and is_scalp(parts[0]))


def _mastoids(
    recording: Recording, parts: dict[int, tuple[str, ...]], common: tuple[str, ...]
) -> dict[int, int]:
    """Return the channel of the left (0) and the right (1) mastoid, where there is one."""
    numbered = ("a3",) in parts.values()  # BioSemi's A1 and A2 are just the first of many.
    for pair in _MASTOIDS[numbered:]:
        found = {
            side: index
            for side, name in enumerate(pair)
            for index, own in parts.items()
            if own == (name, *common) and recording.channels[index].sfreq >= 20
        }
        if found or common[:1] in [(name,) for name in pair]:
            return found
    return {}


def _opposite_side(electrode: str, kind: str) -> int:
    """Odd numbers lie on the left, and are read against the right mastoid, as both eyes are."""
    return int(kind == "eog" or electrode[-1] in "13579")


def _sound_mastoids(
    recording: Recording,
    mastoids: dict[int, int],
    scalp: Sequence[int],
    measure: Callable[[Terms], LeadMeasures],
    notes: list[str],
) -> dict[int, tuple[BadStretch, ...]]:
    """Return the mastoids that can be subtracted, each with the stretches in which it cannot."""
    found, shares = {}, {}
    for index in mastoids.values():
        label, lead = recording.channels[index].label, measure(((index, 1),))
        electrodes = [measure(((own, 1),)) for own in scalp[:3]]
        recorded = np.any([electrode.live for electrode in electrodes], axis=0)
        loose = bad_leads.is_suspect(lead, bad_leads.BRIEF)
        # Noise that it shares with the scalp is the amplifier's reference, which must come off.
        for own, electrode in zip(scalp, electrodes, strict=False):
            if loose.any():
                cancels = measure(((own, 1), (index, -1))).bands.sum(1) < electrode.bands.sum(1)
                loose &= ~cancels & ~bad_leads.follows(lead, electrode, loose)
        stretches = bad_leads.as_stretches(loose, lead)
        flat = recorded & ~lead.live
        share = (flat | loose).sum() / max(recorded.sum(), 1)
        if share > 0.5:
            cause = stretches[0].cause if loose.sum() > flat.sum() and stretches else "flat"
            notes.append(
                Note(
                    "bad_mastoid",
                    f"The mastoid '{label}' is {cause}, so it is not subtracted.",
                    lead=label,
                )
            )
        else:
            found[index], shares[index] = stretches, share
    # One that holds all night serves both sides better than one that comes off.
    for index in [i for i in found if shares[i] > min(shares.values()) + 0.05]:
        label = recording.channels[index].label
        notes.append(
            Note(
                "mastoid_comes_off",
                f"The mastoid '{label}' comes off in the night, so it is not subtracted.",
                lead=label,
            )
        )
        del found[index]
    return found
