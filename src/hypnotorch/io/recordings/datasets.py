"""Recognising the nights of public datasets, on which a model may have been trained."""

import re

from hypnotorch.recording import Recording

SLEEP_EDF = "Sleep-EDF"

_FILE_NAMES = {
    SLEEP_EDF: r"(SC4|ST7)\d{3}[A-Z]0",
    "SHHS": r"SHHS[12]-\d{6}",
    "MESA": r"MESA-SLEEP-\d{4}",
    "MrOS": r"MROS-VISIT[12]-",
    "MASS": r"01-0[1-5]-\d{4}.PSG",
}


def known_dataset(recording: Recording) -> str | None:
    """Know a dataset by its file names, and renamed Sleep-EDF by its montage and years."""
    if recording.simulated:
        return None
    for dataset, pattern in _FILE_NAMES.items():
        if any(re.match(pattern, file.name.upper()) for file in recording.files):
            return dataset
    date = recording.start.date if recording.start else None
    alike = any(channel.label == "EEG Fpz-Cz" for channel in recording.channels)
    return SLEEP_EDF if alike and date and 1987 <= date.year <= 1994 else None
