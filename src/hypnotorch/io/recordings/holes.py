"""Bridging the holes that lost samples leave in a signal."""

import numpy as np

from hypnotorch.io.recordings.recording import Signal


def bridge_holes(signal: Signal) -> Signal:
    """Return the signal with each run of NaN or infinity filled from both of its sides.

    The samples before a hole are mirrored into it, and fade into the mirror image of those
    after it. A straight line would have no power, which looks like a dead lead to a network.
    """
    lost = ~np.isfinite(signal)
    if lost.all():
        return np.zeros_like(signal)
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
    before, after = edges[::2] - 1, edges[1::2]
    last = len(signal) - 1
    holes = np.flatnonzero(lost)
    if not len(holes):
        return signal
    # Straight lines come first, since a mirror image can reach into another hole.
    rims = np.union1d(before[before >= 0], after[after <= last])
    filled = signal.copy()
    filled[holes] = np.interp(holes, rims, signal[rims])
    lengths = after - before - 1
    before, after = np.repeat(before, lengths), np.repeat(after, lengths)
    weight = (holes - before) / (after - before)
    weight[before < 0], weight[after > last] = 1, 0
    onward = filled[np.clip(2 * before - holes, 0, last)]
    backward = filled[np.clip(2 * after - holes, 0, last)]
    filled[holes] = (1 - weight) * onward + weight * backward
    return filled
