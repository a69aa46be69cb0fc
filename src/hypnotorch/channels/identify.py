"""Telling which channels are EEG where their labels name no 10-10 electrode."""

import re
from collections.abc import Mapping
from dataclasses import replace

from hypnotorch.channels.matching import (
    LOWEST_SFREQ,
    channel_kind,
    electrodes,
    holds_other_signal,
    kind_of,
    names_other_signal,
)
from hypnotorch.errors import listing
from hypnotorch.notes import Note
from hypnotorch.recording import Channel, Recording

# The electrodes of EGI's HydroCel nets that lie nearest to these sites, by the net's size.
NET_SITES = ("C3", "C4", "F3", "F4", "O1", "O2", "M1", "M2")
NETS = {
    32: (5, 6, 3, 4, 9, 10, 23, 24),
    64: (20, 50, 12, 60, 35, 39, 29, 47),
    128: (36, 104, 24, 124, 70, 83, 57, 100),
    256: (59, 183, 36, 224, 116, 150, 94, 190),
}
# Each pattern is for a whole label, as `electrodes` gives it with its parts joined by spaces.
_WEARABLES = {
    "a Muse headband": r"af[78]|tp9|tp10",
    "a Dreem headband": r"(?:fp[1z]|f[78]) (?:o[12]|f[78])",
    "a ZMax headband": r"[lr]",
    "a Bitbrain headband": r"hb \d",
    "an ear device": r"e[lr][abceikt]|(?:ear ?)?[lr](?:0?[1-9]|10)[ab]?|(?:[lr] )?ear(?: ?[lr\d])?",
}
_NO_EEG = re.compile(
    r"leg|aux|sti|o2|pos|acc", re.IGNORECASE
)  # beside the words that say so of any label


def identify_channels(recording: Recording) -> None:
    """Give a kind to the channels of geodesic nets, of wearables, and of files that state types."""
    _identify_net(recording)
    if _eeg(recording):
        return
    unknown = [c for c in recording.channels if _could_be_eeg(c)]
    found = [c for c in unknown if any(_matches(c, pattern) for pattern in _WEARABLES.values())]
    if not found and (found := [c for c in unknown if c.typed_eeg]):
        recording.notes.append(
            Note(
                "typed_eeg",
                f"No label is recognised as EEG, so the channel types are trusted: "
                f"{listing(c.label for c in found)}. Name the channels if that is wrong.",
            )
        )
    recording.channels = [replace(c, kind="eeg") if c in found else c for c in recording.channels]


def explain_labels(recording: Recording, meanings: Mapping[str, str]) -> None:
    """Give channels the electrodes and the kind that their cohort's labels stand for."""
    known = {label.casefold(): meaning for label, meaning in meanings.items()}
    for index, channel in enumerate(recording.channels):
        if meaning := known.get(channel.label.casefold()):
            recording.channels[index] = replace(channel, site=meaning, kind=kind_of(meaning))


def wearable_device(recording: Recording) -> str | None:
    """Return the headband or ear device that all of the EEG labels belong to, if there is one."""
    eeg = _eeg(recording)
    for device, pattern in _WEARABLES.items():
        if eeg and all(_matches(channel, pattern) for channel in eeg):
            return device
    return None


def is_reference_or_wearable(label: str) -> bool:
    """Whether a label names an electrode that is not on the scalp's 10-10 grid, like M1 or ELA."""
    name = " ".join(electrodes(label))
    return any(re.fullmatch(pattern, name) for pattern in ("m[12]|ref", *_WEARABLES.values()))


def _eeg(recording: Recording) -> list[Channel]:
    return [channel for channel in recording.channels if channel_kind(channel) == "eeg"]


def _could_be_eeg(channel: Channel) -> bool:
    is_open = channel.kind is None and kind_of(channel.label) == "other"
    is_other = names_other_signal(channel.label) or holds_other_signal(channel)
    return (
        is_open
        and channel.sfreq >= LOWEST_SFREQ
        and not (is_other or _NO_EEG.search(channel.label))
    )


def _matches(channel: Channel, pattern: str) -> bool:
    return re.fullmatch(pattern, " ".join(electrodes(channel.label))) is not None


def _identify_net(recording: Recording) -> None:
    """A geodesic net numbers its electrodes from E1, and the first two are no eyes."""
    numbers = {
        index: int(match[1])
        for index, channel in enumerate(recording.channels)
        if channel.kind is None and (match := re.fullmatch(r"(?:EEG )?E(\d{1,3})", channel.label))
    }
    highest = max(numbers.values(), default=0)
    if highest < 5:
        return
    size = next((n for n in NETS if highest in (n, n + 1) and len(numbers) > 0.8 * n), None)
    sites = dict(zip(NETS[size], NET_SITES, strict=True)) if size else {}
    for index, number in numbers.items():
        site = sites.get(number, f"net{number}")
        recording.channels[index] = replace(recording.channels[index], kind="eeg", site=site)
    note = f"E1 to E{highest} are taken to be the EEG of a geodesic net"
    if sites:
        note += ", with " + listing(f"E{number} as {site}" for number, site in sites.items())
    recording.notes.append(Note("geodesic_net", f"{note}. Name the channels if that is wrong."))
