"""Staging nights with one model, or with the mean of several."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.evaluation.daily import LightPhase, daily_statistics
from hypnotorch.evaluation.inference import predict_night
from hypnotorch.evaluation.scores import confusion_matrix, likeliest_stages, summarise_confusion
from hypnotorch.evaluation.statistics import sleep_statistics
from hypnotorch.hypnogram import (
    STAGE_SETS,
    Hypnogram,
    epochs_between,
)
from hypnotorch.io.hypnograms import (
    HypnogramOptions,
    TimeInBed,
    is_prediction,
    place_on_recording,
    read_hypnogram,
    time_in_bed,
)
from hypnotorch.io.hypnograms.reviewed import UNFAIR_SAMPLE
from hypnotorch.io.recordings import require_epochs
from hypnotorch.io.recordings.channels import Derivation
from hypnotorch.io.recordings.leads import LeadOptions, Leads
from hypnotorch.io.recordings.recording import Recording
from hypnotorch.models.pipeline import staging_pipeline_of, with_stages
from hypnotorch.networks import Network
from hypnotorch.networks.interfaces import (
    Segments,
    offers,
)
from hypnotorch.notes import merge_alike
from hypnotorch.reports.leads import LeadStates, lead_states
from hypnotorch.reports.review.signals import Trace, identify_recording, traces_for_review
from hypnotorch.reports.spectrogram import Spectrogram, spectrogram
from hypnotorch.scoring.comparison import agreement_warnings, name_warnings, training_warnings
from hypnotorch.scoring.night import PathLike, ReportDetails, ScoredNight
from hypnotorch.scoring.signals import ModelInput, read_inputs

log = logging.getLogger(__name__)

_LONGEST_NIGHT_HOURS = 16


@dataclass(frozen=True)
class ScoringOptions:
    """The options of `score` that hold for every night."""

    channels: Sequence[str] | None = None
    leads: LeadOptions = field(default_factory=LeadOptions)
    stages: int | None = None
    resolution: float | None = None  # None is the model's epoch
    lights_off: str | float | None = None
    lights_on: str | float | None = None
    light_phase: LightPhase | None = None
    hypnogram: PathLike | None = None  # an expert's
    hypnogram_options: HypnogramOptions = field(default_factory=HypnogramOptions)
    report: bool = True
    review: bool = False


@dataclass(frozen=True)
class LoadedNight:
    """A night that is read and preprocessed, and waits for the networks."""

    name: str
    recording: Recording
    origin: float
    inputs: list[ModelInput]  # one for each model
    expert: Hypnogram | None
    bed: TimeInBed
    warnings: list[str]
    spectrogram: Spectrogram | None  # None without a page
    lead_states: LeadStates
    traces: list[Trace]  # for the review page
    recording_id: str  # likewise


class Scorer:
    """The models and options of one command, which `load` and then `stage` each night."""

    def __init__(self, networks: Sequence[Network], options: ScoringOptions) -> None:
        if not networks:
            raise HypnotorchError(
                "The list of models is empty. Leave it out for the published one."
            )
        self.options = options
        self.pipelines = [staging_pipeline_of(network) for network in networks]
        self.names = [type(network.backbone).__name__ for network in networks]
        count = min(n.n_outputs for n in networks) if options.stages is None else options.stages
        self.networks = [with_stages(network, count, "--stages ") for network in networks]
        lengths = sorted({pipeline.preprocessing.epoch_seconds for pipeline in self.pipelines})
        if len(lengths) > 1:
            raise HypnotorchError(
                f"The models read epochs of {listing(f'{n:g}' for n in lengths)} s, so they "
                "cannot be averaged. Score with each by itself."
            )
        self.epoch_seconds = lengths[0]
        self.per_epoch = min(_per_epoch(network, options.resolution) for network in networks)
        self.human = all(pipeline.species == "human" for pipeline in self.pipelines)
        self.stage_set = STAGE_SETS[count]
        if any(one.trained_on and one.trained_on.simulated for one in self.pipelines):
            log.warning(
                "This model was trained on simulated data. Its stages mean nothing for real nights."
            )

    def load(self, recording: Recording, name: str) -> LoadedNight:
        """Do all that needs the recording's files."""
        options = self.options
        n_epochs, origin = require_epochs(recording, self.epoch_seconds), 0.0
        if options.light_phase and (recording.start is None or recording.start.in_utc):
            raise HypnotorchError(
                f"{recording.name} does not say at what clock time it begins, so --light-phase "
                "cannot be placed. Export it with its start time, or leave that out."
            )
        expert, warnings = self._read_expert(recording)
        if expert:  # The grid follows the expert's epochs.
            n_epochs, origin = len(expert.stages), expert.origin
        # Under a light cycle, "Lights off" begins the dark phase and no time in bed.
        by_marks = self.human and options.light_phase is None
        bed = time_in_bed(recording, expert, options.lights_off, options.lights_on, by_marks)
        leads = Leads(recording, replace(options.leads, human=self.human))
        inputs = read_inputs(leads, self.networks, options.channels, origin, n_epochs)
        notes = [note for one in inputs for note in one.notes]
        shown, seconds = _first_live_lead(inputs[0]), n_epochs * self.epoch_seconds
        states, traces = lead_states([(one.choice, one.prepared) for one in inputs]), []
        if options.review:
            chosen = [one.choice for one in inputs]
            traces = traces_for_review(leads, chosen, states, origin, self.epoch_seconds)
        has_page = options.report or options.review
        warnings = [*recording.notes, *warnings, *notes, *bed.notes]
        return LoadedNight(
            name=name,
            recording=recording,
            origin=origin,
            inputs=inputs,
            expert=expert,
            bed=bed,
            warnings=warnings,
            spectrogram=spectrogram(recording, shown, origin, seconds) if has_page else None,
            lead_states=states,
            traces=traces,
            recording_id=identify_recording(recording) if options.review else "",
        )

    def stage(self, night: LoadedNight) -> ScoredNight:
        """Run the networks on a loaded night, and sum up the result."""
        probabilities = self._predict(night.inputs)
        stages, duration = likeliest_stages(probabilities), self.epoch_seconds / self.per_epoch
        in_bed = epochs_between(night.bed.off, night.bed.on, night.origin, len(stages), duration)
        if in_bed.start == in_bed.stop:
            raise HypnotorchError(
                f"{night.recording.name} has no epoch between lights off and lights on. "
                "Give others with --lights-off and --lights-on."
            )
        statistics = sleep_statistics(stages[in_bed], duration, self.stage_set)
        statistics["span"] = {
            "onset": round(night.origin + in_bed.start * duration, 6),
            "duration": (in_bed.stop - in_bed.start) * duration,
            "source": night.bed.source or "the whole recording",
        }
        begin, start = statistics["span"]["onset"], night.recording.start
        hypnogram = Hypnogram(stages[in_bed], begin, start, epoch_seconds=duration)
        statistics |= daily_statistics(hypnogram, self.stage_set, self.options.light_phase)
        warnings = list(night.warnings)
        hours = statistics["time_in_bed_minutes"] / 60
        if hours > _LONGEST_NIGHT_HOURS and self.human:
            warnings.append(
                f"The statistics take {hours:.1f} hours for one night in bed. Give the night's "
                "own span with --lights-off and --lights-on."
            )
        agreement = self._agreement(night.expert, probabilities) if night.expert else None
        if agreement and night.expert and not night.expert.n_from_model:
            warnings += agreement_warnings(agreement)
        read = [lead.label for one in night.inputs for lead in one.choice.derivations]
        return ScoredNight(
            name=night.name,
            onsets=night.origin + duration * np.arange(len(stages), dtype=float),
            duration=int(duration) if self.per_epoch == 1 and duration.is_integer() else duration,
            stages=[self.stage_set.name(stage) for stage in stages],
            probabilities=probabilities,
            statistics=statistics,
            agreement=agreement,
            channels=list(dict.fromkeys(read)),
            warnings=merge_alike(warnings),
            expert_statistics=self._expert_statistics(night),
            _details=ReportDetails(
                stage_set=self.stage_set,
                codes=stages,
                expert=night.expert.stages if night.expert else None,
                start=night.recording.start,
                spectrogram=night.spectrogram,
                light_phase=self.options.light_phase,
                leads=night.lead_states,
                has_report=self.options.report,
                traces=night.traces,
                recording_id=night.recording_id,
                networks=self.names,
                pipelines=self.pipelines,
            ),
        )

    def _read_expert(self, recording: Recording) -> tuple[Hypnogram | None, list[str]]:
        path, options = self.options.hypnogram, self.options.hypnogram_options
        if path is None:
            if options == HypnogramOptions():
                return None, []
            return None, ["The options for reading --hypnogram are ignored, since there is none."]
        options = replace(options, stages=len(self.stage_set), grid_seconds=self.epoch_seconds)
        found = read_hypnogram(Path(path), options, recording)
        expert = place_on_recording(found, recording, str(path), options)
        warnings = list(expert.notes)
        if is_prediction(Path(path)):
            warnings.append(f"{path} holds a model's stages, and not a scorer's. Check the path.")
        if expert.n_from_model:
            warnings.append(UNFAIR_SAMPLE)
        if expert.unused_map:
            warnings.append(f"--stage-map names {listing(expert.unused_map)}, which {path} lacks.")
        warnings += name_warnings(Path(path), recording)
        warnings += training_warnings([p.trained_on for p in self.pipelines], recording)
        return expert if len(expert.stages) else None, warnings

    def _predict(self, inputs: Sequence[ModelInput]) -> NDArray[np.float32]:
        """Return for each epoch the mean of the models that stage it."""
        shape = (len(inputs[0].blank) * self.per_epoch, len(self.stage_set))
        total, votes = np.zeros(shape, np.float32), np.zeros((shape[0], 1), np.float32)
        for network, night in zip(self.networks, inputs, strict=True):
            own = predict_night(network, night.prepared.windows, night.groups, self.per_epoch)
            staged = ~night.blank.repeat(self.per_epoch)
            total[staged] += own.numpy()[staged]
            votes[staged] += 1
        votes[votes == 0] = np.nan
        return total / votes

    def _expert_statistics(self, night: LoadedNight) -> dict[str, Any] | None:
        if night.expert is None or night.expert.n_from_model:  # A few epochs make no night.
            return None
        stages, length = night.expert.stages, self.epoch_seconds
        in_bed = stages[
            epochs_between(night.bed.off, night.bed.on, night.origin, len(stages), length)
        ]
        return sleep_statistics(in_bed, length, self.stage_set) if len(in_bed) else None

    def _agreement(self, expert: Hypnogram, probabilities: NDArray[np.float32]) -> dict[str, Any]:
        by_epoch = probabilities.reshape(len(expert.stages), self.per_epoch, -1).mean(axis=1)
        matrix = confusion_matrix(expert.stages, likeliest_stages(by_epoch), len(self.stage_set))
        return summarise_confusion(matrix, self.stage_set.names)


def _first_live_lead(night: ModelInput) -> Derivation:
    """Return the first lead that has about as much signal as any."""
    blank = night.prepared.blank.mean(axis=0)
    return night.choice.derivations[int(np.maximum(blank, blank.min() + 0.1).argmin())]


def _per_epoch(network: Network, resolution: float | None) -> int:
    length = round(network.input_window_seconds, 6)
    per_epoch = 1 if resolution is None else length / resolution if resolution > 0 else 0
    if per_epoch != 1 and not offers(network, Segments):
        raise HypnotorchError(
            f"This model reads epochs of {length:g} s, and only U-Sleep can stage at another "
            "--resolution. For other epochs, train a model with data.epoch_seconds."
        )
    whole = round(per_epoch)
    if whole < 1 or abs(per_epoch - whole) > 1e-6 or network.n_times % whole:
        raise HypnotorchError(
            f"--resolution {resolution:g} does not divide {length:g} s into whole samples. "
            f"Try {length / 2:g} or 1."
        )
    return whole
