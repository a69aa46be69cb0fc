"""Why a night's stages should be checked, judged without any labels.

The limits were set on spoilt copies of one real night, by `benchmarks/doubts.py`.
"""

from collections.abc import Sequence

import numpy as np

from hypnotorch.hypnogram import Shares, StageSet
from hypnotorch.naming import option
from hypnotorch.notes import Note, facts_of

MIN_CONFIDENCE = 0.65

_MOST_NOISE = 0.25  # of the night
_MOST_CLIPPED = 0.3  # of a lead's samples
_MOST_OF_ONE_STAGE = 0.9
_MOST_OF_SLEEP = {"R": 0.5, "N3": 0.75, "Deep": 0.75}
_SHORTEST_SECONDS = 2 * 3600  # A nap may well hold one stage.


def find_doubts(
    probabilities: Shares,
    seconds: float,
    stage_set: StageSet,
    warnings: Sequence[str],
    min_confidence: float,
    *,
    human: bool,
) -> list[Note]:
    """Return the reasons for doubt. The rows are those in bed, and each lasts `seconds`."""
    staged, doubts = probabilities[~np.isnan(probabilities[:, 0])], []
    if len(staged) <= len(probabilities) / 2:
        text = f"Only {len(staged) / len(probabilities):.0%} of it could be staged."
        doubts.append(Note("unstaged", f"{text} Look for gaps, or for leads that came off."))
    if not len(staged):
        return doubts
    if (noise := max((f["share"] for f in facts_of(warnings, "no_eeg")), default=0)) > _MOST_NOISE:
        text = f"No lead looks like EEG in {noise:.0%} of it."
        doubts.append(Note("no_eeg", f"{text} Check the electrodes and the choice of channels."))
    for facts in facts_of(warnings, "clipped"):
        if facts["share"] > _MOST_CLIPPED:
            text = f"'{facts['lead']}' is clipped in {facts['share']:.0%} of its samples."
            doubts.append(Note("clipped", f"{text} Export it with a wider range, or exclude it."))
    if (confidence := staged.max(axis=1).mean()) < min_confidence:
        doubts.append(
            Note(
                "unsure",
                f"The model is unsure: its mean confidence is {confidence:.2f}, which is under "
                f"{option('min_confidence', min_confidence)}. Look at the signal for ECG, sweat or "
                "noise, and check the sampling rate.",
            )
        )
    if human and len(staged) * seconds >= _SHORTEST_SECONDS:
        doubts += _of_stages(
            np.bincount(staged.argmax(1), minlength=len(stage_set)), stage_set, seconds
        )
    return doubts


def _of_stages(counts: np.ndarray, stage_set: StageSet, seconds: float) -> list[Note]:
    advice = "Check the channels and the sampling rate."
    name, share = stage_set.names[counts.argmax()], counts.max() / counts.sum()
    if share > _MOST_OF_ONE_STAGE and name not in ("Sleep", "NREM"):
        return [Note("stages", f"{share:.0%} of it is staged as {name}. {advice}")]
    asleep = counts[1:].sum()
    return [
        Note("stages", f"{count / asleep:.0%} of its sleep is {name}, which is rare. {advice}")
        for name, count in zip(stage_set.names, counts, strict=True)
        if asleep * seconds >= _SHORTEST_SECONDS / 4
        and count / asleep > _MOST_OF_SLEEP.get(name, np.inf)
    ]
