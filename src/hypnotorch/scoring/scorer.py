"""Staging nights with one model, or with the mean of several."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hypnotorch.channels.matching import Derivation
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.evaluation.daily import LightPhase, daily_statistics
from hypnotorch.evaluation.scores import confusion_matrix, likeliest_stages, summarise_confusion
from hypnotorch.evaluation.statistics import sleep_statistics
from hypnotorch.hypnogram import (
    STAGE_SETS,
    UNSCORED,
    Hypnogram,
    Stages,
    epochs_between,
)
from hypnotorch.io.hypnograms import (
    HypnogramOptions,
)
from hypnotorch.models.pipeline import staging_pipeline_of, with_stages
from hypnotorch.naming import option
from hypnotorch.networks import Network
from hypnotorch.networks.inference import predict_night
from hypnotorch.networks.interfaces import (
    Segments,
    offers,
)
from hypnotorch.night import NightOptions, OpenedNight, describe_epochs, open_night
from hypnotorch.notes import Note, merge_alike
from hypnotorch.recording import Recording
from hypnotorch.reports.leads import lead_states
from hypnotorch.reports.review.signals import traces_for_review
from hypnotorch.reports.spectrogram import spectrogram
from hypnotorch.scoring.comparison import agreement_warnings, hypnogram_warnings
from hypnotorch.scoring.doubts import MIN_CONFIDENCE, find_doubts
from hypnotorch.scoring.night import Pictures, ReportDetails, ScoredNight
from hypnotorch.scoring.signals import ModelInput, for_models, load_for_models

log = logging.getLogger(__name__)

_LONGEST_NIGHT_HOURS = 16
_MOST_UNSCORED = 0.02  # of the time in bed, before a hypnogram counts as partial


@dataclass(frozen=True)
class ScoringOptions:
    """The options of `score` that hold for every night."""

    night: NightOptions = field(default_factory=NightOptions)
    hypnogram: Path | None = None  # an expert's
    channels: Sequence[str] | None = None
    stages: int | None = None
    resolution: float | None = None  # None is the model's epoch
    light_phase: LightPhase | None = None
    report: bool = True
    review: bool = False
    review_channels: Sequence[str] = ()
    min_confidence: float = MIN_CONFIDENCE


@dataclass(frozen=True)
class WaitingNight:
    """A night that is read and preprocessed, and waits for the networks."""

    name: str
    opened: OpenedNight
    inputs: list[ModelInput]  # one for each model
    warnings: list[str]
    pictures: Pictures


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
        self.networks = [with_stages(network, count) for network in networks]
        lengths = sorted({pipeline.preprocessing.epoch_seconds for pipeline in self.pipelines})
        if len(lengths) > 1:
            raise HypnotorchError(
                f"The models read epochs of {listing(f'{n:g}' for n in lengths)} s, so they "
                "cannot be averaged. Score with each by itself."
            )
        self.epoch_seconds = lengths[0]
        self.per_epoch = min(_per_epoch(network, options.resolution) for network in networks)
        self.stage_set = STAGE_SETS[count]
        self.night_options = for_models(options.night, self.pipelines, count)
        if options.light_phase:  # Under a light cycle, "Lights off" begins no time in bed.
            self.night_options = replace(self.night_options, lights_marks=False)
        if options.night.wake_margin_minutes is not None and not options.hypnogram:
            raise HypnotorchError(
                f"{option('wake_margin_minutes')} needs {option('hypnogram')}, which says where "
                "the sleep is."
            )
        if options.review_channels and not options.review:
            raise HypnotorchError(f"{option('review_channels')} needs {option('review', True)}.")
        if not 0 <= options.min_confidence <= 1:
            raise HypnotorchError(f"{option('min_confidence')} must lie between 0 and 1.")
        if any(one.trained_on and one.trained_on.simulated for one in self.pipelines):
            log.warning(
                "This model was trained on simulated data. Its stages mean nothing for real nights."
            )

    def load(self, recording: Recording, name: str) -> WaitingNight:
        """Do all that needs the recording's files."""
        options, path = self.options, self.options.hypnogram
        if options.light_phase and (recording.start is None or recording.start.in_utc):
            raise HypnotorchError(
                f"{recording.name} does not say at what clock time it begins, so "
                f"{option('light_phase')} cannot be placed. Export it with its start time, or "
                "leave that out."
            )
        opened = open_night(recording, [path] if path else [], self.night_options)
        grid = opened.hypnogram
        inputs, notes = load_for_models(opened, self.networks, options.channels)
        of_expert = hypnogram_warnings(path, opened, self.pipelines) if path else []
        if not path and options.night.hypnogram != HypnogramOptions():
            of_expert = [
                f"The options for reading {option('hypnogram')} are ignored, since there is none."
            ]
        states = lead_states(inputs, grid)
        pictures = Pictures(states, recording_id=recording.digest())
        if options.report or options.review:
            shown = spectrogram(recording, _first_live_lead(inputs[0]), grid.origin, grid.seconds)
            pictures = replace(pictures, spectrogram=shown)
        if options.review:
            chosen = [one.choice for one in inputs]
            traces = traces_for_review(opened.leads, chosen, states, grid, options.review_channels)
            pictures = replace(pictures, traces=traces)
        warnings = [*recording.notes, *of_expert, *notes, *opened.bed.notes]
        return WaitingNight(name, opened, inputs, warnings, pictures)

    def stage(self, night: WaitingNight) -> ScoredNight:
        """Run the networks on a loaded night, and sum up the result."""
        opened, warnings, kept = night.opened, list(night.warnings), self.night_options
        grid, probabilities = opened.hypnogram, self._predict(night.inputs)
        stages, duration = likeliest_stages(probabilities), self.epoch_seconds / self.per_epoch
        statistics = self._statistics(
            opened, Hypnogram(stages, grid.origin, opened.recording.start, duration)
        )
        hours = statistics["time_in_bed_minutes"] / 60
        if hours > _LONGEST_NIGHT_HOURS and kept.leads.human:
            warnings.append(
                Note(
                    "long_night",
                    f"The statistics take {hours:.1f} hours for one night in bed. Give the night's "
                    f"own span with {option('lights_off')} and {option('lights_on')}.",
                )
            )
        agreement = self._agreement(grid, probabilities) if opened.has_hypnogram else None
        expert_statistics = on_scored = None
        if agreement and not grid.n_from_model:  # A few reviewed epochs make no night.
            warnings += agreement_warnings(agreement)
            in_bed = grid.stages[_in_bed(opened, grid)]
            expert_statistics = sleep_statistics(in_bed, self.epoch_seconds, self.stage_set)
            own = self._by_epoch(grid, probabilities)[_in_bed(opened, grid)]
            if np.mean((in_bed == UNSCORED) & (own != UNSCORED)) > _MOST_UNSCORED:
                own[in_bed == UNSCORED] = UNSCORED
                on_scored = sleep_statistics(own, self.epoch_seconds, self.stage_set)
        read = [lead.label for one in night.inputs for lead in one.choice.derivations]
        rows = _in_bed(opened, Hypnogram(stages, grid.origin, None, duration))
        doubts = find_doubts(
            probabilities[rows],
            duration,
            self.stage_set,
            warnings,
            self.options.min_confidence,
            human=kept.leads.human,
        )
        return ScoredNight(
            name=night.name,
            onsets=grid.origin + duration * np.arange(len(stages), dtype=float),
            duration=int(duration) if self.per_epoch == 1 and duration.is_integer() else duration,
            stages=[self.stage_set.name(stage) for stage in stages],
            probabilities=probabilities,
            statistics=statistics,
            agreement=agreement,
            channels=list(dict.fromkeys(read)),
            warnings=merge_alike(warnings),
            expert_statistics=expert_statistics,
            doubts=list(doubts),
            _details=ReportDetails(
                stage_set=self.stage_set,
                codes=stages,
                expert=grid.stages if agreement else None,
                compared=describe_epochs(kept.in_bed, kept.wake_margin_minutes)
                if agreement
                else None,
                start=opened.recording.start,
                pictures=night.pictures,
                light_phase=self.options.light_phase,
                has_report=self.options.report,
                on_scored=on_scored,
                files=[*opened.recording.files, *filter(None, [self.options.hypnogram])],
                recording=opened.recording.files[0] if opened.recording.files else None,
                networks=self.names,
                pipelines=self.pipelines,
            ),
        )

    def _statistics(self, opened: OpenedNight, staged: Hypnogram) -> dict[str, Any]:
        in_bed, length = _in_bed(opened, staged), staged.epoch_seconds
        begin = round(staged.origin + in_bed.start * length, 6)
        staged = replace(staged, stages=staged.stages[in_bed], origin=begin)
        source = opened.bed.source or "the whole recording"
        if self.night_options.wake_margin_minutes is not None:
            source += ", within the wake margin"
        statistics = sleep_statistics(staged.stages, length, self.stage_set)
        statistics["span"] = {"onset": begin, "duration": staged.seconds, "source": source}
        return statistics | daily_statistics(staged, self.stage_set, self.options.light_phase)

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

    def _agreement(self, expert: Hypnogram, probabilities: NDArray[np.float32]) -> dict[str, Any]:
        own = self._by_epoch(expert, probabilities)
        matrix = confusion_matrix(expert.stages, own, len(self.stage_set))
        return summarise_confusion(matrix, self.stage_set.names)

    def _by_epoch(self, grid: Hypnogram, probabilities: NDArray[np.float32]) -> Stages:
        return likeliest_stages(probabilities.reshape(len(grid.stages), self.per_epoch, -1).mean(1))


def _in_bed(opened: OpenedNight, grid: Hypnogram) -> slice:
    bed = opened.bed
    found = epochs_between(bed.off, bed.on, grid.origin, len(grid.stages), grid.epoch_seconds)
    if found.start == found.stop:
        raise HypnotorchError(
            f"{opened.recording.name} has no sleep between lights off and lights on."
        )
    return found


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
            f"{option('resolution')}. For other epochs, train a model on those."
        )
    whole = round(per_epoch)
    if whole < 1 or abs(per_epoch - whole) > 1e-6 or network.n_times % whole:
        raise HypnotorchError(
            f"{option('resolution', resolution)} does not divide {length:g} s into whole samples. "
            f"Try {length / 2:g} or 1."
        )
    return whole
