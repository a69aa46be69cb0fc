"""The reasons why a night's agreement with an expert may mislead."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hypnotorch.channels.matching import channel_kind
from hypnotorch.errors import listing
from hypnotorch.evaluation.agreement import poor_kappa
from hypnotorch.io.hypnograms import is_prediction
from hypnotorch.io.hypnograms.reviewed import UNFAIR_SAMPLE
from hypnotorch.io.recordings.datasets import known_dataset
from hypnotorch.models.published import seen_dataset_warning
from hypnotorch.naming import option
from hypnotorch.night import OpenedNight
from hypnotorch.pipeline import Pipeline, Provenance
from hypnotorch.recording import Recording


def hypnogram_warnings(path: Path, night: OpenedNight, pipelines: Sequence[Pipeline]) -> list[str]:
    """Return what was assumed in reading an expert's file, and why it may be the wrong one."""
    expert, warnings = night.hypnogram, list(night.hypnogram.notes)
    if is_prediction(path):
        warnings.append(f"{path} holds a model's stages, and not a scorer's. Check the path.")
    if expert.n_from_model:
        warnings.append(UNFAIR_SAMPLE)
    if expert.unused_map:
        warnings.append(
            f"{option('stage_map')} names {listing(expert.unused_map)}, which {path} lacks."
        )
    warnings += _of_names(path, night.recording)
    return warnings + _of_training([pipeline.trained_on for pipeline in pipelines], night.recording)


def _of_training(origins: Sequence[Provenance | None], recording: Recording) -> list[str]:
    """Return a warning for each model that has seen this night, or its public dataset."""
    kinds = [channel_kind(channel) for channel in recording.channels]
    candidates = [kinds.index("eeg")] if "eeg" in kinds else range(len(kinds))
    own = {recording.fingerprint(channel) for channel in candidates}
    warnings = []
    for trained_on in filter(None, origins):
        if own & set(trained_on.fingerprints):
            warnings.append("The model was trained on this night, so its agreement is too high.")
        elif own & set(trained_on.val_fingerprints):
            warnings.append(
                "The model had its weights chosen on this night, so its agreement is too high."
            )
        if seen := seen_dataset_warning(trained_on, known_dataset(recording)):
            warnings.append(seen)
    return warnings


def _of_names(hypnogram: Path, recording: Recording) -> list[str]:
    """Return a warning if the two files are named alike, but with other numbers."""
    if not recording.files:
        return []
    (ours, our_numbers), (theirs, their_numbers) = map(_numbered, (recording.files[0], hypnogram))
    if ours == theirs and any(a != b for a, b in zip(our_numbers, their_numbers, strict=False)):
        return [f"By its name, {hypnogram.name} is the hypnogram of another night. Check that."]
    return []


def agreement_warnings(agreement: dict[str, Any]) -> list[str]:
    """Return a warning if the model and the expert agree too poorly to mean the same night."""
    if (kappa := poor_kappa(agreement["confusion"])) is None:
        return []
    return [
        f"The model agrees very poorly with the hypnogram (κ {kappa:.2f}). Check that it is not "
        "another night's or shifted in time, and that the model suits these channels."
    ]


def _numbered(path: Path) -> tuple[str, list[int]]:
    """Return the text before a name's first number, and its numbers up to any word like PSG."""
    name = re.split(r"[-_. ](?:psg|eeg|hypno|scor|stag|event|rater|expert)", path.stem.lower())[0]
    return re.split(r"\d", name)[0], [int(number) for number in re.findall(r"\d+", name)]
