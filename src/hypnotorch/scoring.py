"""A model and a recording in, a scored night out."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.evaluation.agreement import confusion_matrix, summarise
from hypnotorch.evaluation.inference import predict_night
from hypnotorch.files import write_csv, write_json
from hypnotorch.hypnogram import (
    EPOCH_SECONDS,
    STAGES,
    UNSCORED,
    Hypnogram,
    Stages,
    Start,
    sleep_statistics,
    stage_name,
)
from hypnotorch.io import channels as matching
from hypnotorch.io.channels import Derivation
from hypnotorch.io.hypnograms import is_prediction, place, read_hypnogram, write_hypnogram
from hypnotorch.io.limits import first_bytes
from hypnotorch.io.mne_raw import RawRecording
from hypnotorch.io.quality import signal_warnings
from hypnotorch.io.recording import Recording
from hypnotorch.io.recordings import open_recording, require_epochs, stem
from hypnotorch.io.stage_names import HypnogramOptions
from hypnotorch.models import Network, USleep
from hypnotorch.models.storage import Pipeline
from hypnotorch.preprocessing import Preprocessing, preprocess
from hypnotorch.reports import figures, night
from hypnotorch.reports.page import write_page

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class _Details:
    """What only the written files need."""

    codes: Stages
    expert: Stages | None
    start: Start | None
    spectra: NDArray[np.float32]
    network: str
    pipeline: Pipeline


@dataclass(frozen=True)
class ScoredNight:
    """One row for each epoch, or for each shorter segment."""

    name: str
    onsets: NDArray[np.float64] = field(repr=False)  # seconds from the start of the recording
    duration: float  # of each row, in seconds
    stages: list[str] = field(repr=False)  # W, N1, N2, N3, R, or ? for a gap or flat signal
    probabilities: NDArray[np.float32] = field(repr=False)  # (rows, 5); NaN where the stage is ?
    statistics: dict[str, Any]
    agreement: dict[str, Any] | None  # with the expert's hypnogram, if one was given
    channels: list[str]
    warnings: list[str]
    _details: _Details = field(repr=False)

    def save(self, folder: PathLike, name: str | None = None) -> Path:
        """Write NAME.csv, NAME-Hypnogram.edf, NAME.json and NAME.html; return the last."""
        folder, name, details = Path(folder), name or self.name, self._details
        _check_free(folder, name)
        rows = (
            [round(onset, 6), self.duration, stage]
            + ([""] * 6 if stage == "?" else [round(p, 6) for p in (max(shares), *shares)])
            for onset, stage, shares in zip(
                self.onsets.tolist(), self.stages, self.probabilities.tolist(), strict=True
            )
        )
        header = ["onset", "duration", "stage", "confidence", *(f"p_{stage}" for stage in STAGES)]
        write_csv(folder / f"{name}.csv", header, rows)
        write_hypnogram(
            folder / f"{name}-Hypnogram.edf",
            details.codes,
            self.onsets[0],
            self.duration,
            details.start,
        )
        trained_on = details.pipeline.trained_on
        context = {
            "channels": self.channels,
            "warnings": self.warnings,
            "agreement": self.agreement,
            "trained_on": trained_on.summary() if trained_on else "data that is not recorded",
            "simulated_model": bool(trained_on and trained_on.simulated),
        }
        write_json(
            folder / f"{name}.json",
            {"format_version": FORMAT_VERSION, **self.statistics, **context},
        )
        self._write_report(folder / f"{name}.html", context)
        return folder / f"{name}.html"

    def _write_report(self, path: Path, context: dict[str, Any]) -> None:
        details = self._details
        edges = np.append(self.onsets, self.onsets[-1] + self.duration)
        shown = (edges, details.codes, self.probabilities)
        write_page(
            path,
            "night.html",
            **context,
            name=self.name,
            period=" to ".join(night.time_label(edge, details.start) for edge in edges[[0, -1]]),
            statistics=self.statistics,
            expert=None if details.expert is None else sleep_statistics(details.expert),
            overview=night.overview(
                *shown, details.expert, details.spectra, self.channels[0], details.start
            ),
            stretches=night.least_certain(*shown, details.start),
            confusion=self.agreement and figures.confusion(self.agreement["confusion"]),
            facts={
                "Channels": listing(self.channels, most=30),
                "Preprocessing": details.pipeline.preprocessing.describe(),
                "Network": details.network,
                "Trained on": f"{context['trained_on']}; {listing(details.pipeline.channels)}",
                "Warnings": "see above" if self.warnings else "none",
            },
        )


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
        _Details(stages, reference, source.start, spectra, type(network).__name__, pipeline),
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


def _check_free(folder: Path, name: str) -> None:
    """Replace our own files only: an expert's scoring may well have one of these names."""
    for path in (folder / f"{name}.csv", folder / f"{name}-Hypnogram.edf", folder / f"{name}.json"):
        if not path.is_file() or not path.stat().st_size or is_prediction(path):
            continue
        if b'"time_in_bed_minutes"' not in first_bytes(path, 256):
            raise HypnotorchError(
                f"{path} exists and was not written by hypnotorch, so it is left alone. "
                "Choose another --out folder."
            )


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
