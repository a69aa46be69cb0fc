"""Which channels a model reads from each recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.io.recordings import channels
from hypnotorch.io.recordings.channels import Derivation, electrodes, kind_of, labels_of_kind
from hypnotorch.io.recordings.recording import Recording

Mode = Literal["fixed", "pairs", "any"]
Slots = list[list[str]]  # for each input, the names that may fill it, in order of preference

# How many of a kind are taken from a file. Each EEG–EOG pair is a pass over the night.
_MOST = {"pairs": {"eeg": 4, "eog": 2}, "any": {"eeg": 6, "eog": 2}}
EMG_IN_PAIRS = "A model of EEG–EOG pairs has no input for EMG, and reads it as if it were an EEG."


class Choice(NamedTuple):
    """What is read from one recording."""

    names: list[str]
    derivations: list[Derivation]

    @property
    def kinds(self) -> list[str]:
        return [derivation.kind for derivation in self.derivations]


@dataclass(frozen=True)
class Montage:
    """A model's inputs. It reads all of them in order, each EEG–EOG pair, or any number."""

    slots: Slots
    kinds: list[str]
    mode: Mode = "fixed"
    exact: bool = False  # The user named these channels, so no others will do.

    @property
    def names(self) -> list[str]:
        return [slot[0] for slot in self.slots]

    def named(self, slots: Slots, option: str) -> "Montage":
        """Return the montage with the user's channels in place of a trained model's."""
        if self.mode != "fixed" and slots:
            return Montage(slots, [slot_kind(slot) for slot in slots], self.mode, exact=True)
        if len(slots) != len(self.slots) or not slots:
            raise HypnotorchError(
                f"The model reads {counted(len(self.slots), 'channel')} ({listing(self.names)}), "
                f"but {option} names {len(slots)}. Give one for each, in that order."
            )
        return replace(self, slots=slots, exact=True)

    def choose(self, recording: Recording, option: str) -> Choice:
        slots = self.slots if self.exact else self._at_hand(recording, option)
        found = [channels.first_of(recording, slot, option) for slot in slots]
        derivations = [derivation for _, derivation in found]
        if self.mode == "fixed":
            derivations = [d._replace(kind=k) for d, k in zip(derivations, self.kinds, strict=True)]
        return Choice([name for name, _ in found], derivations)

    def is_own(self, choice: Choice) -> bool:
        """Whether `choice` holds just the channels that this montage names."""
        return len(choice.names) == len(self.slots) and all(
            electrodes(name) in map(electrodes, slot)
            for name, slot in zip(choice.names, self.slots, strict=True)
        )

    def _at_hand(self, recording: Recording, option: str) -> Slots:
        """Return the model's own channels, or where it can do with others, what there is."""

        def present(slot: list[str]) -> bool:
            return any(channels.find(recording, name, option) for name in slot)

        if self.mode == "fixed":
            eeg = labels_of_kind(recording, "eeg")
            lone = len(self.slots) == len(eeg) == 1 and self.kinds[0] in ("eeg", "other")
            return [eeg] if lone and not present(self.slots[0]) else self.slots
        slots = []
        for kind in dict.fromkeys(self.kinds or ["eeg", "eog"]):
            own = [s for s, k in zip(self.slots, self.kinds, strict=True) if k == kind]
            found = [slot for slot in own if present(slot)]
            if not found and kind != "other":
                found = [[label] for label in _useful(recording, kind)[: self._most(kind)]]
            slots += found
        if all(slot_kind(slot) in ("eog", "emg") for slot in slots):
            slots = [[label] for label in _useful(recording, "eeg")[: self._most("eeg")]] + slots
        if all(slot_kind(slot) in ("eog", "emg") for slot in slots):
            raise _no_eeg(recording, option)
        return slots

    def _most(self, kind: str) -> int:
        return _MOST[self.mode].get(kind, 1)


def slot_kind(slot: Sequence[str]) -> str:
    return next((kind for kind in map(kind_of, slot) if kind != "other"), "other")


def for_cohort(
    recordings: Sequence[Recording], preferred: Sequence[str], mode: Mode, common: bool = False
) -> tuple[Montage, list[str]]:
    """Return the same number of inputs for all recordings, and a note for each change.

    A preferred channel that some recording lacks gives way to another of its kind that all
    have. If they share none of that kind, each gives its own best, unless only `common` ones
    will do. Failing that, the model does without.
    """

    def everywhere(name: str) -> bool:
        return all(channels.find(recording, name, "data.channels") for recording in recordings)

    present = [name for name in preferred if everywhere(name)]
    slots: Slots = []
    notes = []
    for name in preferred:
        if name in present:
            slots.append([name])
            continue
        kind, used = kind_of(name), [*present, *(label for slot in slots for label in slot)]
        taken = set(map(electrodes, used))
        offers = [labels_of_kind(recording, kind) for recording in recordings]
        spare = (label for label in offers[0] if electrodes(label) not in taken)
        if substitute := next(filter(everywhere, spare), None):
            slots.append([substitute])
            notes.append(f"'{substitute}' stands in for '{name}'")
        elif not common and all(offers) and kind != "other" and kind not in map(kind_of, used):
            slots.append(_best_first(offers))
            notes.append(f"each recording's best {kind.upper()} channel stands in for '{name}'")
        else:
            notes.append(f"'{name}' is left out")
    if all(slot_kind(slot) == "eog" for slot in slots):
        odd = next((r for r in recordings if not labels_of_kind(r, "eeg")), recordings[-1])
        raise _no_eeg(odd, "'data.channels=[A,B]' or a channels column in data.manifest")
    return Montage(slots, [slot_kind(slot) for slot in slots], mode, exact=True), notes


def input_groups(kinds: Sequence[str], pairs: bool) -> list[list[int]]:
    """Return the sets of channels that a network reads: all at once, or each EEG with each EOG."""
    if not pairs:
        return [list(range(len(kinds)))]
    eeg = [index for index, kind in enumerate(kinds) if kind != "eog"]
    eog = [index for index, kind in enumerate(kinds) if kind == "eog"]
    return [[a, b] for a in eeg for b in eog] or [[index] for index in eeg + eog]


def _best_first(offers: list[list[str]]) -> list[str]:
    """Return each recording's best label once: central ones first, then the commonest."""
    best = [labels[0] for labels in offers]
    return sorted(dict.fromkeys(best), key=lambda label: (channels.rank(label), -best.count(label)))


def _useful(recording: Recording, kind: str) -> list[str]:
    labels = labels_of_kind(recording, kind)
    return [label for label in labels if not channels.is_last_resort(label)] or labels


def _no_eeg(recording: Recording, option: str) -> HypnotorchError:
    return HypnotorchError(
        f"{recording.name} has no channel that is recognised as EEG by its label and rate. It has "
        f"{listing(channels.unique_labels(recording), most=20)}: choose with {option}."
    )
