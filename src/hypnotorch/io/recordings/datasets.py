"""Recognising the nights of public datasets, on which a model may have been trained."""

import re

from hypnotorch.recording import Recording

SLEEP_EDF = "Sleep-EDF"


def known_dataset(recording: Recording) -> str | None:
    """Know Sleep-EDF by its file names or, once renamed, by its montage and years."""
    if recording.simulated:
        return None
    named = any(re.match(r"(SC4|ST7)\d{3}[A-Z]0", f.name.upper()) for f in recording.files)
    date = recording.start.date if recording.start else None
    alike = any(channel.label == "EEG Fpz-Cz" for channel in recording.channels)
    return SLEEP_EDF if named or (alike and date and 1987 <= date.year <= 1994) else None
