"""A model and a recording in, a scored night out."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.evaluation.agreement import confusion_matrix, summarise
from hypnotorch.evaluation.inference import predict_night
from hypnotorch.hypnogram import (
    EPOCH_SECONDS,
    UNSCORED,
    Hypnogram,
    Stages,
    sleep_statistics,
    stage_name,
)
from hypnotorch.io.hypnograms import place, read_hypnogram
from hypnotorch.io.hypnograms.stage_names import HypnogramOptions
from hypnotorch.io.recordings import channels as matching
from hypnotorch.io.recordings import open_recording, require_epochs, stem
from hypnotorch.io.recordings.channels import Derivation
from hypnotorch.io.recordings.mne_raw import RawRecording
from hypnotorch.io.recordings.quality import signal_warnings
from hypnotorch.io.recordings.recording import Recording
from hypnotorch.models import Network, USleep
from hypnotorch.models.storage import Pipeline
from hypnotorch.preprocessing import Preprocessing, preprocess
from hypnotorch.reports import night
from hypnotorch.scored_night import Details, PathLike, ScoredNight

log = logging.getLogger(__name__)


def score(
    recording: Any,
    model: Network | PathLike,
    *,
    channels: Sequence[str] | None = None,
    resolution: float = EPOCH_SECONDS,
    hypnogram: PathLike | None = None,
    stage_column: str | None = None,
    stage_map: Mapping[Any, str] | None = None,
    epoch_seconds: float | None = None,
    hypnogram_offset: float | None = None,
) -> ScoredNight:
    """Stage a night with the model's own preprocessing.

    Args:
        recording: A file's path, or an `mne.io.Raw`.
        model: A model's folder, a Hugging Face Hub id, or a loaded network.
        channels: Channels to read in place of the model's own, in the same order.
        resolution: Seconds for each stage. Only U-Sleep can go below 30.
        hypnogram: An expert's scoring to compare with. The arguments after it settle a
            file that is unclear, as the error for such a file says.
    """
    network = model if isinstance(model, Network) else Network.from_pretrained(model)
    channels = [channels] if isinstance(channels, str) else channels
    pipeline, per_epoch = check_request(network, channels, resolution)
    source, name = _open(recording)
    n_epochs, expert = require_epochs(source), Hypnogram(np.empty(0, np.int8))
    if hypnogram is not None:
        codes = {str(code): stage for code, stage in (stage_map or {}).items()}
        options = HypnogramOptions(stage_column, codes, epoch_seconds, hypnogram_offset)
        expert = place(read_hypnogram(Path(hypnogram), options), source, str(hypnogram), options)
        n_epochs = len(expert.stages) or n_epochs  # The grid follows the expert's epochs.
    origin = expert.origin if len(expert.stages) else 0.0
    derivations, notes = _choose_channels(source, network, pipeline, channels)
    kinds = [derivation.kind for derivation in derivations]

    prepared = preprocess(source, derivations, pipeline.preprocessing, origin, n_epochs)
    groups = matching.input_groups(kinds, pipeline.channel_pairs)
    probabilities = predict_night(network, prepared.windows, groups, per_epoch).numpy()
    brain = [index for index, kind in enumerate(kinds) if kind != "eog"] or list(range(len(kinds)))
    blank = ~prepared.recorded | prepared.flat[:, brain].all(axis=1)
    probabilities[blank.repeat(per_epoch)] = np.nan
    stages = _likeliest(probabilities)

    warnings = [*source.notes, *expert.notes, *notes]
    for index in sorted({index for derivation in derivations for index, _ in derivation.terms}):
        warnings += signal_warnings(source, index)
    for derivation, count in zip(derivations, prepared.flat.sum(axis=0), strict=True):
        if count:
            warnings.append(f"'{derivation.label}' is flat in {counted(count, 'epoch')}.")
    if lost := int((~prepared.recorded).sum()):
        warnings.append(f"Gaps in the recording leave {counted(lost, 'epoch')} without a stage.")
    if n_epochs < network.context_epochs:
        warnings.append(
            f"The recording is too short for the model's context: {n_epochs / 2:g} minutes, where "
            f"it was trained on {network.context_epochs / 2:g}."
        )
    for warning in warnings:
        log.warning(f"{name}: {warning}")

    reference = expert.stages if len(expert.stages) else None
    agreement = None
    if reference is not None:
        by_epoch = _likeliest(probabilities.reshape(n_epochs, per_epoch, -1).mean(axis=1))
        agreement = summarise(confusion_matrix(reference, by_epoch))
    del prepared
    plain = preprocess(source, derivations[:1], Preprocessing(sfreq=64), origin, n_epochs)
    spectra = night.spectrogram(plain.windows[:, 0])
    duration = EPOCH_SECONDS if per_epoch == 1 else EPOCH_SECONDS / per_epoch
    return ScoredNight(
        name,
        origin + duration * np.arange(len(stages), dtype=float),
        duration,
        [stage_name(stage) for stage in stages],
        probabilities,
        sleep_statistics(stages, duration),
        agreement,
        [derivation.label for derivation in derivations],
        warnings,
        Details(stages, reference, source.start, spectra, type(network).__name__, pipeline),
    )


def check_request(
    network: Network, channels: Sequence[str] | None, resolution: float
) -> tuple[Pipeline, int]:
    """Refuse what no recording could satisfy. Return the pipeline, and the stages an epoch."""
    pipeline = network.staging_pipeline()
    any_number = channels is None or (pipeline.channel_pairs and channels)
    if not any_number and len(channels or ()) != len(pipeline.channels):
        raise HypnotorchError(
            f"The model reads {counted(len(pipeline.channels), 'channel')} "
            f"({listing(pipeline.channels)}), but --channels names {len(channels or ())}. "
            "Give one for each, in that order."
        )
    per_epoch = EPOCH_SECONDS / resolution if resolution > 0 else 0
    if per_epoch != 1 and not isinstance(network, USleep):
        raise HypnotorchError("Only U-Sleep can stage at another --resolution than 30 s.")
    if (
        not (1 <= per_epoch <= network.n_times)
        or abs(network.n_times / per_epoch % 1) > 1e-6
        or per_epoch % 1 > 1e-6
    ):
        raise HypnotorchError(
            f"--resolution {resolution:g} does not divide 30 s into whole samples. Try 1, 5 or 10."
        )
    return pipeline, round(per_epoch)


def _open(recording: Any) -> tuple[Recording, str]:
    if isinstance(recording, str | os.PathLike):
        path = Path(recording).expanduser()
        return open_recording(path), stem(path)
    if not hasattr(recording, "n_times"):
        raise HypnotorchError(f"Give a path or an mne.io.Raw, not a {type(recording).__name__}.")
    source = RawRecording(recording)
    return source, stem(source.files[0]) if source.files else "recording"


def _choose_channels(
    source: Recording, network: Network, pipeline: Pipeline, given: Sequence[str] | None
) -> tuple[list[Derivation], list[str]]:
    names = list(given or pipeline.channels)
    if pipeline.channel_pairs and not given:
        # Such a model is meant for any montage: where its own channels lack, take what there is.
        names = []
        for kind in dict.fromkeys(pipeline.channel_kinds):
            own = [
                n
                for n, k in zip(pipeline.channels, pipeline.channel_kinds, strict=True)
                if k == kind
            ]
            present = [name for name in own if matching.find(source, name, "--channels")]
            names += present or matching.labels_of_kind(source, kind)[: 4 if kind == "eeg" else 2]
        if all(matching.kind_of(name) == "eog" for name in names):
            names = pipeline.channels
    found = matching.select(source, names, "--channels")
    notes = matching.describe(source, names, found)
    if list(map(matching.electrodes, names)) != list(map(matching.electrodes, pipeline.channels)):
        notes.append(
            f"Reading {listing(names)} in place of the model's {listing(pipeline.channels)}."
        )
    if not pipeline.channel_pairs:
        return [
            d._replace(kind=k) for d, k in zip(found, pipeline.channel_kinds, strict=True)
        ], notes
    if network.n_chans > 1 and all(derivation.kind != "eog" for derivation in found):
        notes.append(
            "There is no EOG channel, so the model reads a blank one. REM is less certain."
        )
    return found, notes


def _likeliest(probabilities: NDArray[np.float32]) -> Stages:
    return np.where(np.isnan(probabilities[:, 0]), UNSCORED, probabilities.argmax(1)).astype(
        np.int8
    )
