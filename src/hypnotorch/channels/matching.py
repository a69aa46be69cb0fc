"""What a channel's label means, and finding a named channel in a recording."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.naming import option
from hypnotorch.notes import Note
from hypnotorch.recording import Channel, Recording, microvolts_per

LOWEST_SFREQ = 20.0  # slower channels cannot hold sleep EEG

_SYNONYMS = {
    **{"a1": "m1", "a2": "m2", "t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"},
    **{"loc": "e1", "roc": "e2", "left": "l", "right": "r"},
}
_DECORATION = ("ref", "eeg", "eog", "psg", "raw")
_SCALP = r"(?:fp|af|fc|ft|cp|tp|po|f|c|t|p|o)(?:z|10|[1-9])"
_ELECTRODE = rf"{_SCALP}|[ame][12]|[lr]oc"
# Sensors are numbered as electrodes are: O2 is also oxygen, T1 a temperature and P1 a pressure.
_OTHER_SIGNALS = re.compile(
    r"%|ecg|ekg|ohm|flow|therm|press|pleth|(?<![a-z])(?:imp|resp|breath|nasal|nose|oral|cannula|thor"
    r"|chest|abd|belt|effort|snor|sound|mic|sat|s[pa]o2|(?:et|tc)?p?co2|oxy|oxi|puls|heart|hr\b|ppg"
    r"|temp(?!oral)|pos(?!t)|light|acc|gyro|imu|c?pap\b|leak|vol(?:ume)?\b|level|conc|gas|rate|stat"
    r"|trig|mark|event|annot|batt|gsr|eda\b|quality)"
)
_OTHER_UNITS = re.compile(
    r"%|percent|°|deg|celsius|cm ?h2[o0]|mm ?hg|torr|m?bar|[hk]?pa$|m?l(?:/|pm|$)|/min|[br]pm|hz"
    r"|[km]?(?:ohm|ω)|m?g$|m/s|db|lux|[uµμ]s$",
)


class BadStretch(NamedTuple):
    """A part of the night in which a lead holds no EEG, in seconds since the first sample."""

    begin: float
    end: float
    cause: str  # completes "the lead is ...", like "noise" or "saturated"


class Derivation(NamedTuple):
    """One input of a model: a channel, or a signed sum of channels."""

    label: str
    kind: str
    terms: tuple[tuple[int, int], ...]  # (channel index, sign)
    derived: bool = False
    left_out: tuple[BadStretch, ...] = ()  # where the model is given a blank in its place
    unreferenced: tuple[BadStretch, ...] = ()  # where its mastoid is not subtracted


def epochs_in(stretches: Sequence[BadStretch], middles: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return which epochs have their middles within any of the stretches."""
    inside = np.zeros(len(middles), bool)
    for begin, end, _ in stretches:
        inside |= (begin <= middles) & (middles < end)
    return inside


def electrodes(label: str) -> tuple[str, ...]:
    """Strip case and decoration: `EEG C4-A1`, `C4:M1` and `c4m1` all give (c4, m1)."""
    text = re.sub(r"^(?:eeg|eog)(?=[\W_]*[a-z])", "", label.strip().casefold())
    words = re.findall(r"[^\W_]+", text)
    if len(words) == 1 and (joined := re.fullmatch(f"({_ELECTRODE})({_ELECTRODE})", words[0])):
        words = list(joined.groups())
    words = [word for word in words if word not in _DECORATION] or words
    return tuple(_SYNONYMS.get(word, word) for word in words)


def electrodes_of(channel: Channel) -> tuple[str, ...]:
    """Return the electrodes of a channel, by its known site or else by its label."""
    return electrodes(channel.site or channel.label)


def is_scalp(electrode: str) -> bool:
    """Whether this is a 10-10 position, spelt as `electrodes` gives it."""
    return re.fullmatch(_SCALP, electrode) is not None


def kind_of(label: str) -> str:
    """Return "eeg", "eog", "emg" or "other", as far as the label tells."""
    text, parts = label.casefold(), electrodes(label)
    if not parts or re.search(r"\bimp|ohm|ecg|ekg", text):
        return "other"
    if re.search(r"emg|chin|submental|mentalis", text):
        return "emg"
    if "leg" in text or names_other_signal(label):
        return "other"
    if "eog" in text or parts[0] in ("e1", "e2"):
        return "eog"
    return "eeg" if "eeg" in text or is_scalp(parts[0]) else "other"


def names_other_signal(label: str) -> bool:
    """Whether a word of a label names a signal that is no EEG, like "O2 Sat" or "T1Temp"."""
    words = re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z])", " ", label).replace("_", " ")
    return _OTHER_SIGNALS.search(words.casefold()) is not None


def holds_other_signal(channel: Channel) -> bool:
    """Whether a channel's unit or its sensor's type says that it is no lead."""
    in_other_unit = _OTHER_UNITS.match(channel.unit.strip("[] ").casefold())
    return bool(
        in_other_unit
        or (names_other_signal(channel.sensor) and "electrode" not in channel.sensor.lower())
    )


def channel_kind(channel: Channel) -> str:
    """Return a channel's kind. One that is too slow, like MESA's `EEG1_Off`, is a status."""
    kind = channel.kind or kind_of(channel.label)
    is_no_lead = channel.sfreq < LOWEST_SFREQ or holds_other_signal(channel)
    return "other" if kind in ("eeg", "eog") and is_no_lead else kind


def labels_of_kind(recording: Recording, kind: str) -> list[str]:
    """Return labels in order of use for staging: referenced and central ones first."""
    found = {
        label: channel.site or label
        for label, channel in zip(unique_labels(recording), recording.channels, strict=True)
        if channel_kind(channel) == kind
    }
    return sorted(found, key=lambda label: rank(found[label]))


def rank(label: str) -> tuple[bool, ...]:
    """Return a key that sorts the best channels for staging first."""
    parts = electrodes(label)
    return is_last_resort(label), len(parts) != 2, parts[:1] not in (("c4",), ("c3",))


def is_last_resort(label: str) -> bool:
    """Whether a channel says little of sleep, as a lone mastoid or a leg's muscle does."""
    return electrodes(label)[:1] in (("m1",), ("m2",)) or "leg" in label.casefold()


def unique_labels(recording: Recording) -> list[str]:
    """Return the labels, with `#1`, `#2`, ... after any that the file repeats."""
    labels = [channel.label for channel in recording.channels]
    return [
        f"{label}#{labels[: index + 1].count(label)}" if labels.count(label) > 1 else label
        for index, label in enumerate(labels)
    ]


def find(recording: Recording, name: str) -> Derivation | None:
    """Match `name` to a channel, or derive it from two that share a reference."""
    labels = unique_labels(recording)
    parts = [() if holds_other_signal(c) else electrodes_of(c) for c in recording.channels]
    wanted, kind = electrodes(name), kind_of(name)

    def same(index: int) -> bool:  # "EEG L" is not "EOG L"
        kinds = {kind, channel_kind(recording.channels[index])}
        return parts[index] == wanted and kinds != {"eeg", "eog"}

    matches = [index for index, label in enumerate(labels) if label == name]
    matches = matches or [index for index in range(len(labels)) if same(index)]
    matches = matches or [i for i, label in enumerate(labels) if label.lower() == name.lower()]
    if len(matches) > 1:
        raise HypnotorchError(
            f"{recording.name} has several channels that could be '{name}': "
            f"{listing(repr(labels[index]) for index in matches)}. "
            f"Choose one with {option('channels')}."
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
                        f"Choose among {listing(labels, most=20)} with {option('channels')}."
                    )
                label = f"{labels[plus]} {'minus' if sign < 0 else 'plus'} {labels[second]}"
                return Derivation(label, kind, ((plus, 1), (second, sign)), derived=True)
    return None


def missing_channel_error(recording: Recording, names: Sequence[str]) -> HypnotorchError:
    """Return the error for a recording that has none of `names`."""
    kind = kind_of(names[0]).replace("other", "eeg")
    alike = labels_of_kind(recording, kind)
    offer = f"{kind.upper()} channels" if alike else "channels"
    return HypnotorchError(
        f"{recording.name} has no channel {' or '.join(map(repr, names))}. Its {offer} are "
        f"{listing(alike or unique_labels(recording), most=20)}: choose with {option('channels')}."
    )


def select(recording: Recording, names: Sequence[str]) -> list[Derivation]:
    """Find each of `names`, or fail and say which there are."""
    derivations = []
    for name in names:
        if not (found := find(recording, name)):
            raise missing_channel_error(recording, [name])
        derivations.append(found)
    return derivations


def describe(recording: Recording, names: Sequence[str], found: Sequence[Derivation]) -> list[str]:
    """Say what was derived, and which units had to be assumed."""
    notes: list[str] = []
    for name, derivation in zip(names, found, strict=True):
        if derivation.derived:
            notes.append(Note("derived", f"'{name}' is derived as {derivation.label}.", lead=name))
        for index, _ in derivation.terms:
            channel = recording.channels[index]
            if channel.unit_is_guessed:
                notes.append(
                    Note(
                        "unit_by_size",
                        f"Channel '{channel.label}' has no unit, and by its size is taken to be in "
                        "V. If that is wrong, save it in µV or with its unit.",
                        lead=channel.label,
                    )
                )
            elif microvolts_per(channel.unit) is None:
                unit = f"the unit '{channel.unit}'" if channel.unit else "no unit"
                notes.append(
                    Note(
                        "no_unit",
                        f"Channel '{channel.label}' has {unit}, and is taken to be in µV.",
                        lead=channel.label,
                    )
                )
    return notes
