"""The leads of the review page, filtered for the eye and packed as text."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hypnotorch.channels.leads import Leads
from hypnotorch.channels.matching import Derivation, is_last_resort
from hypnotorch.channels.montage import ChosenLeads
from hypnotorch.channels.quality import PLAUSIBLE_RANGE
from hypnotorch.errors import HypnotorchError
from hypnotorch.preprocessing import Preprocessing, preprocess
from hypnotorch.recording import Recording
from hypnotorch.reports.leads import USED, LeadStates

# By kind: the rate, the filter's edges, and the µV that a row of the page spans at first.
_DISPLAY = {"eeg": (128, 0.3, 35, 250), "eog": (128, 0.3, 35, 400), "emg": (200, 10, None, 150)}
_FURTHER = {"eog": 2, "emg": 1}  # leads that are shown although the model does not read them
_ORDER = ("eog", "eeg", "emg")
_DIGITS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", "u1")
_MOST_BYTES = 500_000_000  # A browser cannot open more.


class Trace(NamedTuple):
    """One lead of the page."""

    about: dict[str, Any]  # what night.js knows of it
    samples: str  # two digits of base 64 for each


def identify_recording(recording: Recording) -> str:
    """Return a digest of a recording that is the same whichever of its leads are read."""
    digest = hashlib.sha256()
    for index, channel in enumerate(recording.channels):
        if channel.mean_of:  # a reference that was computed, and is not in the file
            continue
        count = int(recording.seconds * channel.sfreq)
        for first in range(0, count, max(count // 8, 1)):
            with suppress(HypnotorchError):  # A damaged channel that is not shown stops nothing.
                digest.update(recording.read(index, first, min(first + 500, count)).tobytes())
    return digest.hexdigest()


def traces_for_review(
    leads: Leads,
    chosen: Sequence[ChosenLeads],
    states: LeadStates,
    origin: float,
    epoch_seconds: float,
) -> list[Trace]:
    """Return the leads that the models read or left out, and the eyes and the chin."""
    shown = {lead.label: lead for own in chosen for lead in (*own.derivations, *own.dropped)}
    for kind, most in _FURTHER.items():
        if not any(lead.kind == kind for lead in shown.values()):
            for name in [x for x in leads.offered(kind) if not is_last_resort(x)][:most]:
                if lead := leads.find_offered(name):
                    shown.setdefault(lead.label, lead)
    n_epochs = len(next(iter(states.values())))
    size = sum(2 * _DISPLAY[_kind(lead)][0] for lead in shown.values()) * n_epochs * epoch_seconds
    if size > _MOST_BYTES:
        raise HypnotorchError(
            f"The review page of {leads.recording.name} would have {size / 1e6:,.0f} MB, which a "
            "browser cannot open. Name fewer --channels, or split the recording."
        )
    used = np.full(n_epochs, USED)
    return [
        _trace(leads, lead, states.get(lead.label, used), origin, epoch_seconds)
        for lead in sorted(shown.values(), key=lambda lead: _ORDER.index(_kind(lead)))
    ]


def _kind(lead: Derivation) -> str:
    return lead.kind if lead.kind in _DISPLAY else "eeg"


def _trace(leads: Leads, lead: Derivation, states: Any, origin: float, seconds: float) -> Trace:
    sfreq, low, high, row = _DISPLAY[_kind(lead)]
    steps = Preprocessing(
        round(sfreq * seconds) / seconds, low, high, normalize=None, epoch_seconds=seconds
    )
    whole = lead._replace(left_out=())  # The page greys what was left out, and still shows it.
    windows = preprocess(leads.recording, [whole], steps, origin, len(states)).windows[:, 0]
    # Twelve bits a sample, in steps that follow each epoch's peak.
    peaks = np.abs(windows).max(axis=1)
    sizes = np.array([float(f"{peak / 2030:.3g}") for peak in peaks], np.float32)
    codes = (np.rint(windows / np.where(sizes > 0, sizes, 1)[:, None]) + 2048).astype(np.int16)
    digits = np.stack([_DIGITS[codes >> 6], _DIGITS[codes & 63]], axis=-1)
    typical = 2 * float(np.median(peaks[peaks > 0])) if peaks.any() else row
    is_plausible = PLAUSIBLE_RANGE[0] <= typical <= PLAUSIBLE_RANGE[1] and leads.options.human
    about = {
        "label": lead.label,
        "kind": _kind(lead),
        "samplesPerEpoch": steps.n_times,
        "steps": [float(f"{size:.3g}") for size in sizes],
        "range": row if is_plausible else 2 * typical,
        "states": states.tolist(),
    }
    return Trace(about, digits.tobytes().decode("ascii"))
