"""A recording as each model reads it, and what is worth saying about that."""

from collections.abc import Sequence
from dataclasses import dataclass

from hypnotorch.errors import counted, listing
from hypnotorch.io.recordings import channels
from hypnotorch.io.recordings.montage import EMG_IN_PAIRS, Choice, Montage, input_groups
from hypnotorch.io.recordings.quality import check_signals
from hypnotorch.io.recordings.recording import Recording
from hypnotorch.models import Network
from hypnotorch.preprocessing import Mask, Prepared, preprocess

_OPTION = "--channels"


@dataclass(frozen=True)
class ModelInput:
    choice: Choice
    prepared: Prepared
    groups: list[list[int]]
    blank: Mask  # epochs that get no stage
    notes: list[str]


def montage_for(network: Network, names: Sequence[str] | None) -> Montage:
    montage = network.montage()
    return montage if names is None else montage.named([[name] for name in names], _OPTION)


class Signals:
    """Models in a row that read alike, as a cross-validation's do, share the preprocessing."""

    def __init__(self, source: Recording, origin: float, n_epochs: int) -> None:
        self.source, self.origin, self.n_epochs = source, origin, n_epochs
        self._last: tuple[object, Prepared, list[str]] | None = None

    def read(self, network: Network, montage: Montage) -> ModelInput:
        choice = montage.choose(self.source, _OPTION)
        steps = network.input_pipeline().preprocessing
        if self._last is None or self._last[0] != (choice, steps):
            self._last = None  # Free it first.
            prepared = preprocess(
                self.source, choice.derivations, steps, self.origin, self.n_epochs
            )
            self._last = (choice, steps), prepared, self._of_signals(choice, prepared)
        _, prepared, faults = self._last

        minor = ("emg",) if network.any_channels else ("eog", "emg")
        needed = [index for index, kind in enumerate(choice.kinds) if kind not in minor]
        blank = ~prepared.recorded | prepared.flat[:, needed or slice(None)].all(axis=1)
        notes = [*self._of_channels(network, choice), *faults, *self._of_length(network, blank)]
        groups = input_groups(choice.kinds, montage.mode == "pairs")
        return ModelInput(choice, prepared, groups, blank, notes)

    def _of_channels(self, network: Network, choice: Choice) -> list[str]:
        notes, own = channels.describe(self.source, *choice), network.montage()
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
        for derivation in choice.derivations:
            sfreq = self.source.channels[derivation.terms[0][0]].sfreq
            if sfreq < network.lowest_sfreq and derivation.kind != "emg":
                notes.append(
                    f"'{derivation.label}' is sampled at {sfreq:g} Hz. The model is known to do "
                    f"poorly under {network.lowest_sfreq:g} Hz."
                )
        return notes

    def _of_signals(self, choice: Choice, prepared: Prepared) -> list[str]:
        notes = check_signals(self.source, choice.derivations).warnings
        for derivation, count in zip(choice.derivations, prepared.flat.sum(axis=0), strict=True):
            if count:
                notes.append(f"'{derivation.label}' is flat in {counted(count, 'epoch')}.")
        if lost := int((~prepared.recorded).sum()):
            notes.append(f"Gaps in the recording leave {counted(lost, 'epoch')} without a stage.")
        return notes

    def _of_length(self, network: Network, blank: Mask) -> list[str]:
        notes, context = [], network.context_epochs
        length = int((~blank).sum()) if network.reading.skips_blanks else len(blank)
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
