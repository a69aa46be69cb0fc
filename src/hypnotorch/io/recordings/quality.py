"""Signs that a channel is not what a model expects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hypnotorch.hypnogram import EPOCH_SECONDS
from hypnotorch.io.recordings.channels import Derivation
from hypnotorch.io.recordings.recording import Recording

_PLAUSIBLE_RANGE = (8, 2000)  # µV from peak to peak in a typical epoch
_CLIPPED_SHARE = 0.002
_EPOCHS_AT_ONCE = 120


class Quality(NamedTuple):
    warnings: list[str]
    amplitudes: list[float | None]  # of each derivation: what a typical epoch spans, in µV


def check_signals(recording: Recording, derivations: Sequence[Derivation]) -> Quality:
    """EMG is left out: atonia is faint by nature, and an envelope has plateaus."""
    channels = {index for d in derivations if d.kind != "emg" for index, _ in d.terms}
    found = {index: _check(recording, index) for index in sorted(channels)}
    return Quality(
        [warning for warnings, _ in found.values() for warning in warnings],
        [None if d.kind == "emg" else found[d.terms[0][0]][1] for d in derivations],
    )


def _check(recording: Recording, channel: int) -> tuple[list[str], float | None]:
    info = recording.channels[channel]
    size, total = round(EPOCH_SECONDS * info.sfreq), int(recording.seconds * info.sfreq)
    ranges, clipped = [], 0
    for first in range(0, total - size + 1, size * _EPOCHS_AT_ONCE):
        signal = np.nan_to_num(
            recording.read(channel, first, min(first + size * _EPOCHS_AT_ONCE, total))
        )
        epochs = signal[: len(signal) // size * size].reshape(-1, size)
        high, low = epochs.max(1, keepdims=True), epochs.min(1, keepdims=True)
        live = (high > low)[:, 0]
        ranges += (high - low)[live, 0].tolist()
        # An amplifier can saturate inside the file's range, so look for plateaus at the extremes.
        extreme = ((epochs == high) | (epochs == low))[live]
        clipped += int((extreme[:, 2:] & extreme[:, 1:-1] & extreme[:, :-2]).sum())
    warnings = []
    typical = float(np.median(ranges)) if ranges else None
    if typical and not _PLAUSIBLE_RANGE[0] <= typical <= _PLAUSIBLE_RANGE[1]:
        warnings.append(
            f"'{info.label}' has an implausible amplitude: a typical epoch spans {typical:.3g} µV. "
            "Check its unit and gain."
        )
    if clipped > _CLIPPED_SHARE * total:
        warnings.append(f"'{info.label}' is clipped in {clipped / total:.1%} of its samples.")
    return warnings, typical
