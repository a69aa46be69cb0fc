"""`hypnotorch.score` and `hypnotorch.embed`."""

import copy
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hypnotorch.errors import HypnotorchError, os_errors_explained
from hypnotorch.evaluation.daily import LightPhase
from hypnotorch.evaluation.inference import embed_night, predict_night
from hypnotorch.evaluation.scores import likeliest_stages
from hypnotorch.hypnogram import FIVE, STAGE_SETS, UNSCORED, Hypnogram
from hypnotorch.io.hypnograms import HypnogramOptions, place_on_recording, read_hypnogram
from hypnotorch.io.recordings import SampleOptions, open_parts, require_epochs, stem
from hypnotorch.io.recordings.leads import LeadOptions, Leads
from hypnotorch.io.recordings.recording import Recording
from hypnotorch.models import from_pretrained
from hypnotorch.models.pipeline import pipeline_of
from hypnotorch.models.published import ENSEMBLE
from hypnotorch.networks import Network
from hypnotorch.networks.robustsleepnet import RobustSleepNetEnsemble
from hypnotorch.networks.user_classes import NetworkClass
from hypnotorch.notes import merge_alike
from hypnotorch.scoring.devices import find_device
from hypnotorch.scoring.night import PathLike, ScoredNight
from hypnotorch.scoring.scorer import Scorer, ScoringOptions
from hypnotorch.scoring.signals import read_inputs

log = logging.getLogger(__name__)

Model = Network | PathLike
Names = str | Sequence[str]


def score(
    recording: Any,
    model: Model | Sequence[Model] = ENSEMBLE,
    *,
    channels: Names | None = None,
    reference: Names = "auto",
    exclude: Names = (),
    keep_bad_leads: bool = False,
    join: bool = False,
    sfreq: float | None = None,
    unit: str | None = None,
    device: str | None = None,
    network: NetworkClass | None = None,
    stages: int | None = None,
    resolution: float | None = None,
    lights_off: str | float | None = None,
    lights_on: str | float | None = None,
    light_phase: str | None = None,
    hypnogram: PathLike | None = None,
    stage_column: str | None = None,
    stage_map: Mapping[Any, str] | None = None,
    epoch_seconds: float | None = None,
    hypnogram_offset: float | None = None,
    review: bool = False,
) -> ScoredNight:
    """Stage a night with the model's own preprocessing.

    Args:
        recording: A file's path, an `mne.io.Raw`, or an array of `(channels, samples)`.
        model: A published model's name, a model's folder, a Hugging Face Hub id, or a loaded
            network. Those in a list are averaged.
        channels: Channels to read in place of the model's own, in the same order. For an array,
            the labels of its rows.
        reference: "auto" (the opposite mastoid), "none", "average", or labels.
        exclude: Channels or electrodes that are never read.
        keep_bad_leads: Read leads that are marked as bad or that look like noise.
        join: Take `recording` as a list of the parts of one night.
        sfreq: The sampling rate of an array or a table, in Hz.
        unit: The unit of an array or a table: "V", "mV", or by default "uV".
        device: "cpu", "cuda", "cuda:1", "mps" or "auto". By default, a model stays where it is.
        network: Your own class, or its name, if the model was built from one.
        stages: 5, 4, 3 or 2. By default, as many as the model knows.
        resolution: Seconds for each stage. Only U-Sleep can go below an epoch.
        lights_off: A clock time like "23:10", or seconds into the recording.
        lights_on: The same, for the end of the time in bed.
        light_phase: When the lights are on each day, like "07:00-19:00".
        hypnogram: An expert's scoring to compare with.
        stage_column: The column, sheet or scorer of `hypnogram` that has the stages.
        stage_map: The stage for each label or code of `hypnogram` that is unclear.
        epoch_seconds: The length of the epochs in `hypnogram`.
        hypnogram_offset: Seconds from the start of the recording to that of `hypnogram`.
        review: Keep the signals, so that `save` also writes the page for reviewing them.
    """
    models = model if isinstance(model, list | tuple) else [model]
    codes = {str(code): stage for code, stage in (stage_map or {}).items()}
    options = ScoringOptions(
        channels=None if channels is None else _names(channels),
        leads=LeadOptions(_names(reference), _names(exclude), keep_bad_leads),
        stages=stages,
        resolution=resolution,
        lights_off=lights_off,
        lights_on=lights_on,
        light_phase=None if light_phase is None else LightPhase.parse(light_phase),
        review=review,
        hypnogram=hypnogram,
        hypnogram_options=HypnogramOptions(stage_column, codes, epoch_seconds, hypnogram_offset),
    )
    with os_errors_explained():
        source, name = _open(recording, join, SampleOptions(sfreq, unit, _names(channels or ())))
        options.leads.check_exclusions([source])
        scorer = Scorer([_load(one, device, network) for one in models], options)
        night = scorer.stage(scorer.load(source, name))
    for warning in night.warnings:
        log.warning(f"{name}: {warning}")
    return night


def embed(
    recording: Any,
    model: Model,
    *,
    channels: Names | None = None,
    reference: Names = "auto",
    exclude: Names = (),
    keep_bad_leads: bool = False,
    join: bool = False,
    sfreq: float | None = None,
    unit: str | None = None,
    device: str | None = None,
    network: NetworkClass | None = None,
    as_frame: bool = False,
    hypnogram: PathLike | None = None,
) -> Any:
    """Return `(epochs, n_embedding)` from the model's epoch encoder, with NaN where unusable.

    The other arguments are those of `score`.

    Args:
        as_frame: Return a pandas DataFrame, with each row's `onset`, the model's `stage` if it
            has a classifier, and the embedding as `e0`, `e1` and so on.
        hypnogram: An expert's scoring. The rows then follow its epochs, and a frame has `expert`.
    """
    options = LeadOptions(_names(reference), _names(exclude), keep_bad_leads)
    with os_errors_explained():
        encoder = _load(model, device, network)
        if not encoder.n_embedding:
            way_out = (
                f"one of them, like {ENSEMBLE}-no-mass"
                if isinstance(encoder, RobustSleepNetEnsemble)
                else "another"
            )
            raise HypnotorchError(
                f"{type(encoder).__name__} has no single encoder for epochs. Choose {way_out}."
            )
        source, name = _open(recording, join, SampleOptions(sfreq, unit, _names(channels or ())))
        options.check_exclusions([source])
        names = None if channels is None else _names(channels)
        pipeline = pipeline_of(encoder)
        leads = Leads(source, replace(options, human=pipeline.species == "human"))
        length, stage_set = (
            pipeline.preprocessing.epoch_seconds,
            STAGE_SETS.get(encoder.n_outputs, FIVE),
        )
        grid = Hypnogram(np.full(require_epochs(source, length), UNSCORED, np.int8))
        if hypnogram is not None:
            reading = HypnogramOptions(stages=len(stage_set), grid_seconds=length)
            found = read_hypnogram(Path(hypnogram), reading, source)
            grid = place_on_recording(found, source, str(hypnogram), reading)
        (night,) = read_inputs(leads, [encoder], names, grid.origin, len(grid.stages))
        embeddings = embed_night(encoder, night.prepared.windows, night.groups).numpy()
    for warning in merge_alike([*source.notes, *grid.notes, *night.notes]):
        log.warning(f"{name}: {warning}")
    embeddings[night.blank] = np.nan
    if not as_frame:
        return embeddings

    import pandas

    labels: dict[str, Any] = {
        "onset": grid.origin + length * np.arange(len(embeddings), dtype=float)
    }
    if pipeline.stages:
        stages = likeliest_stages(
            predict_night(encoder, night.prepared.windows, night.groups).numpy()
        )
        labels["stage"] = list(map(stage_set.name, np.where(night.blank, UNSCORED, stages)))
    if hypnogram is not None:
        labels["expert"] = list(map(stage_set.name, grid.stages))
    return pandas.DataFrame(labels).join(pandas.DataFrame(embeddings).add_prefix("e"))


def _open(recording: Any, join: bool, samples: SampleOptions) -> tuple[Recording, str]:
    several = isinstance(recording, list | tuple)
    if several != join or (several and not recording):
        raise HypnotorchError(
            "Give one path, mne.io.Raw or array, or a list of a night's parts with join=True."
        )
    sources = [
        Path(one).expanduser() if isinstance(one, str | os.PathLike) else one
        for one in (recording if several else [recording])
    ]
    samples.check_applies(sources)
    source = open_parts(sources, samples)
    return source, stem(source.files[0]) if source.files else "recording"


def _load(model: Any, device: str | None, network: NetworkClass | None) -> Network:
    model = getattr(model, "_orig_mod", model)  # Compiling would start again for each length.
    if isinstance(model, Network):  # The caller's own network stays on its device.
        return model if device is None else copy.deepcopy(model).to(find_device(device))
    if not isinstance(model, str | os.PathLike):
        raise HypnotorchError(f"Give a model's name, folder or network, not {model!r}.")
    return from_pretrained(model, network=network).to(find_device(device or "cpu"))


def _names(names: Names | None) -> tuple[str, ...]:
    if names is None:
        return ("none",)
    return (names,) if isinstance(names, str) else tuple(names)
