"""Finding the channels that a model needs among those that a recording has."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.io.recordings.recording import Channel, Recording, microvolts_per

_SYNONYMS = {
    **{"a1": "m1", "a2": "m2", "t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"},
    **{"loc": "e1", "roc": "e2", "left": "l", "right": "r"},
}
_SCALP = r"(?:fp|af|fc|ft|cp|tp|po|f|c|t|p|o)(?:z|10|[1-9])"
_ELECTRODE = rf"{_SCALP}|[ame][12]|[lr]oc"


class Derivation(NamedTuple):
    """One input of a model: a channel, or a signed sum of channels."""

    label: str
    kind: str
    terms: tuple[tuple[int, int], ...]  # (channel index, sign)
    derived: bool = False


def electrodes(label: str) -> tuple[str, ...]:
    """Strip case and decoration: `EEG C4-A1`, `C4:M1` and `c4m1` all give (c4, m1)."""
    text = re.sub(r"^(?:eeg|eog)(?=[\W_]*[a-z])", "", label.strip().casefold())
    words = re.findall(r"[^\W_]+", text)
    if len(words) == 1 and (joined := re.fullmatch(f"({_ELECTRODE})({_ELECTRODE})", words[0])):
        words = list(joined.groups())
    words = [word for word in words if word not in ("ref", "eeg", "eog")] or words
    return tuple(_SYNONYMS.get(word, word) for word in words)


def kind_of(label: str) -> str:
    """Return "eeg", "eog" or "other", as far as the label tells."""
    text, parts = label.casefold(), electrodes(label)
    if not parts or re.search(r"\bimp|ohm|emg|ecg|ekg|chin|leg", text):
        return "other"
    if "eog" in text or parts[0] in ("e1", "e2"):
        return "eog"
    return "eeg" if "eeg" in text or re.fullmatch(_SCALP, parts[0]) else "other"


def channel_kind(channel: Channel) -> str:
    return channel.kind or kind_of(channel.label)


def labels_of_kind(recording: Recording, kind: str) -> list[str]:
    """Return labels in order of use for staging: referenced and central ones first."""
    labels = [
        label
        for label, channel in zip(unique_labels(recording), recording.channels, strict=True)
        if channel_kind(channel) == kind
    ]

    def rank(label: str) -> tuple[bool, ...]:
        parts = electrodes(label)
        return parts[:1] in (("m1",), ("m2",)), len(parts) != 2, parts[:1] not in (("c4",), ("c3",))

    return sorted(labels, key=rank)


def unique_labels(recording: Recording) -> list[str]:
    """Return the labels, with `#1`, `#2`, ... after any that the file repeats."""
    labels = [channel.label for channel in recording.channels]
    return [
        f"{label}#{labels[: index + 1].count(label)}" if labels.count(label) > 1 else label
        for index, label in enumerate(labels)
    ]


def find(recording: Recording, name: str, option: str) -> Derivation | None:
    """Match `name` to a channel, or derive it from two that share a reference."""
    labels = unique_labels(recording)
    parts = [electrodes(channel.label) for channel in recording.channels]
    wanted, kind = electrodes(name), kind_of(name)

    def same(index: int) -> bool:  # "EEG L" is not "EOG L"
        kinds = {kind, channel_kind(recording.channels[index])}
        return parts[index] == wanted and kinds != {"eeg", "eog"}

    matches = [index for index, label in enumerate(labels) if label == name]
    matches = matches or [index for index in range(len(labels)) if same(index)]
    if len(matches) > 1:
        raise HypnotorchError(
            f"{recording.name} has several channels that could be '{name}': "
            f"{listing(repr(labels[index]) for index in matches)}. Choose one with {option}."
        )
    if matches:
        index = matches[0]
        return Derivation(labels[index], channel_kind(recording.channels[index]), ((index, 1),))
    if len(wanted) != 2:
        return None
    if wanted[::-1] in parts:
        index = parts.index(wanted[::-1])
        return Derivation(f"{labels[index]} inverted", kind, ((index, -1),), derived=True)
    for plus, own in enumerate(parts):
        if own[:1] != wanted[:1] or len(own) > 2:
            continue
        # (A - ref) - (B - ref), or the chain (A - ref) + (ref - B).
        for other, sign in (((wanted[1], *own[1:]), -1), ((*own[1:], wanted[1]), 1)):
            if other in parts:
                second = parts.index(other)
                if parts.count(own) > 1 or parts.count(other) > 1:
                    raise HypnotorchError(
                        f"{recording.name} repeats a label that '{name}' would be derived from. "
                        f"Choose among {listing(labels, most=20)} with {option}."
                    )
                label = f"{labels[plus]} {'minus' if sign < 0 else 'plus'} {labels[second]}"
                return Derivation(label, kind, ((plus, 1), (second, sign)), derived=True)
    return None


def select(recording: Recording, names: Sequence[str], option: str) -> list[Derivation]:
    """Find every one of `names`, or fail and name the `option` that chooses others."""
    selected = []
    for name in names:
        derivation = find(recording, name, option)
        if derivation is None:
            kind = "eog" if kind_of(name) == "eog" else "eeg"
            alike = labels_of_kind(recording, kind)
            offer = f"{kind.upper()} channels" if alike else "channels"
            raise HypnotorchError(
                f"{recording.name} has no channel '{name}'. Its {offer} are "
                f"{listing(alike or unique_labels(recording), most=20)}: choose with {option}."
            )
        selected.append(derivation)
    return selected


def describe(recording: Recording, names: Sequence[str], found: Sequence[Derivation]) -> list[str]:
    """Say what was derived, and which units had to be assumed."""
    notes = []
    for name, derivation in zip(names, found, strict=True):
        if derivation.derived:
            notes.append(f"'{name}' is derived as {derivation.label}.")
        for index, _ in derivation.terms:
            channel = recording.channels[index]
            if microvolts_per(channel.unit) is None:
                unit = f"the unit '{channel.unit}'" if channel.unit else "no unit"
                notes.append(f"Channel '{channel.label}' has {unit}, and is taken to be in µV.")
    return notes


def choose(
    recordings: Sequence[Recording], preferred: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Return the channels to train on, and a note for each that is not the preferred one.

    A preferred channel that some recording lacks gives way to another of its kind that all
    recordings have. If there is none, the model does without.
    """

    def everywhere(name: str) -> bool:
        return all(find(recording, name, "data.channels") for recording in recordings)

    present = [name for name in preferred if everywhere(name)]
    chosen: list[str] = []
    notes = []
    for name in preferred:
        if name in present:
            chosen.append(name)
            continue
        taken = {electrodes(label) for label in present + chosen}
        spare = (
            label
            for label in labels_of_kind(recordings[0], kind_of(name))
            if electrodes(label) not in taken and everywhere(label)
        )
        if substitute := next(spare, None):
            chosen.append(substitute)
            notes.append(f"'{substitute}' stands in for '{name}'")
        else:
            notes.append(f"'{name}' is left out")
    if not any(kind_of(name) != "eog" for name in chosen):
        odd = next((r for r in recordings if not labels_of_kind(r, "eeg")), recordings[-1])
        raise HypnotorchError(
            f"The recordings have no EEG channel in common that is recognised by its label. "
            f"{odd.name} has {listing(unique_labels(odd), most=20)}. "
            "Name the channels with 'data.channels=[A,B]', or choose with data.subjects."
        )
    return chosen, notes


def input_groups(kinds: Sequence[str], pairs: bool) -> list[list[int]]:
    """Return the sets of channels that a network reads: all at once, or each EEG with each EOG."""
    if not pairs:
        return [list(range(len(kinds)))]
    eeg = [index for index, kind in enumerate(kinds) if kind != "eog"]
    eog = [index for index, kind in enumerate(kinds) if kind == "eog"]
    return [[a, b] for a in eeg for b in eog] or [[index] for index in eeg + eog]
