"""Which leads were used when, for the strip under a night's hypnogram."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hypnotorch.channels.matching import epochs_in
from hypnotorch.hypnogram import Hypnogram
from hypnotorch.night import LoadedNight
from hypnotorch.notes import facts_of
from hypnotorch.preprocessing import PreprocessedNight

STATES = ("used", "left out", "flat", "missing", "used, but no EEG")
USED, LEFT_OUT, FLAT, MISSING, NO_EEG = range(5)

LeadStates = dict[str, NDArray[np.int8]]  # by label, an index into `STATES` for each epoch


def lead_states(inputs: Sequence[LoadedNight[PreprocessedNight]], grid: Hypnogram) -> LeadStates:
    """Return the state of each lead that any model read or dropped, in each epoch."""
    states: LeadStates = {}
    middles = grid.origin + grid.epoch_seconds * (np.arange(len(grid.stages)) + 0.5)
    for night in inputs:
        choice, prepared = night.choice, night.prepared
        noise = [
            own
            for facts in facts_of(night.quality.warnings, "no_eeg")
            for own in facts["stretches"]
        ]
        no_eeg = np.outer(epochs_in(noise, middles), np.array(choice.kinds) == "eeg")
        masks = [prepared.missing, prepared.left_out, prepared.flat, no_eeg]
        codes = np.select(masks, [MISSING, LEFT_OUT, FLAT, NO_EEG], USED).astype(np.int8)
        for lead, own in zip(choice.derivations, codes.T, strict=True):
            states.setdefault(lead.label, own)
        for lead in choice.dropped:
            state = FLAT if lead.left_out[0].cause == "flat" else LEFT_OUT
            states.setdefault(lead.label, np.full(len(codes), state, np.int8))
    return states
