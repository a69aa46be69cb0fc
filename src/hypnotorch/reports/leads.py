"""Which leads were used when, for the strip under a night's hypnogram."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hypnotorch.channels.montage import ChosenLeads
from hypnotorch.preprocessing import PreprocessedNight

STATES = ("used", "left out", "flat", "missing")
USED, LEFT_OUT, FLAT, MISSING = range(4)

LeadStates = dict[str, NDArray[np.int8]]  # by label, an index into `STATES` for each epoch


def lead_states(inputs: Sequence[tuple[ChosenLeads, PreprocessedNight]]) -> LeadStates:
    """Return the state of each lead that any model read or dropped, in each epoch."""
    states: LeadStates = {}
    for choice, prepared in inputs:
        masks = [prepared.missing, prepared.left_out, prepared.flat]
        codes = np.select(masks, [MISSING, LEFT_OUT, FLAT], USED).astype(np.int8)
        for lead, own in zip(choice.derivations, codes.T, strict=True):
            states.setdefault(lead.label, own)
        for lead in choice.dropped:
            state = FLAT if lead.left_out[0].cause == "flat" else LEFT_OUT
            states.setdefault(lead.label, np.full(len(codes), state, np.int8))
    return states
