"""Staging nights with one model, or with the mean of several."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.evaluation.agreement import confusion_matrix, likeliest, summarise
from hypnotorch.evaluation.inference import predict_night
from hypnotorch.hypnogram import EPOCH_SECONDS, STAGE_SETS, Hypnogram, between, sleep_statistics
from hypnotorch.io.hypnograms import HypnogramOptions, place, read_hypnogram, time_in_bed
from hypnotorch.io.recordings import require_epochs
from hypnotorch.io.recordings.channels import Derivation
from hypnotorch.io.recordings.datasets import known_dataset
from hypnotorch.io.recordings.recording import Recording
from hypnotorch.models import Network, with_stages
from hypnotorch.models.published import seen_dataset
from hypnotorch.preprocessing import Preprocessing, preprocess
from hypnotorch.reports.spectrogram import spectrogram
from hypnotorch.scoring.night import Details, PathLike, ScoredNight
from hypnotorch.scoring.signals import Signals, montage_for

log = logging.getLogger(__name__)

Lights = tuple[str | float | None, str | float | None]

_LONGEST_NIGHT_HOURS = 16


class Scorer:
    """Building it refuses what no recording could satisfy."""

    def __init__(
        self,
        networks: Sequence[Network],
        channels: Sequence[str] | None = None,
        stages: int | None = None,
        resolution: float = EPOCH_SECONDS,
        report: bool = True,
    ) -> None:
        if not networks:
            raise HypnotorchError(
                "The list of models is empty. Leave it out for the published one."
            )
        self.pipelines = [network.staging_pipeline() for network in networks]
        self.names = [type(network.backbone).__name__ for network in networks]
        count = min(network.n_outputs for network in networks) if stages is None else stages
        self.networks = [with_stages(network, count, "--stages ") for network in networks]
        self.montages = [montage_for(network, channels) for network in networks]
        self.per_epoch = min(_per_epoch(network, resolution) for network in networks)
        self.stage_set, self.report = STAGE_SETS[count], report

    def score(
        self,
        source: Recording,
        name: str,
        hypnogram: PathLike | None,
        options: HypnogramOptions,
        lights: Lights = (None, None),
    ) -> ScoredNight:
        n_epochs, origin = require_epochs(source), 0.0
        expert, warnings = self._read_expert(source, hypnogram, options)
        if expert:  # The grid follows the expert's epochs.
            n_epochs, origin = len(expert.stages), expert.origin
        bed = time_in_bed(source, expert, *lights)
        probabilities, derivations, notes = self._predict(Signals(source, origin, n_epochs))
        stages, duration = likeliest(probabilities), EPOCH_SECONDS / self.per_epoch
        in_bed = between(bed.off, bed.on, origin, len(stages), duration)
        if in_bed.start == in_bed.stop:
            raise HypnotorchError(
                f"{source.name} has no epoch between lights off and lights on. "
                "Give others with --lights-off and --lights-on."
            )
        statistics = sleep_statistics(stages[in_bed], duration, self.stage_set)
        statistics["span"] = {
            "onset": round(origin + in_bed.start * duration, 6),
            "duration": (in_bed.stop - in_bed.start) * duration,
            "source": bed.source or "the whole recording",
        }
        warnings = [*source.notes, *warnings, *notes, *bed.notes]
        hours = statistics["time_in_bed_minutes"] / 60
        if hours > _LONGEST_NIGHT_HOURS:
            warnings.append(
                f"The statistics take {hours:.1f} hours for one night in bed. Give the night's "
                "own span with --lights-off and --lights-on."
            )
        warnings = list(dict.fromkeys(warnings))
        for warning in warnings:
            log.warning(f"{name}: {warning}")

        shown, spectra = derivations[0], None
        if self.report:
            shown, spectra = _spectra(source, derivations, origin, n_epochs)
        return ScoredNight(
            name=name,
            onsets=origin + duration * np.arange(len(stages), dtype=float),
            duration=EPOCH_SECONDS if self.per_epoch == 1 else duration,
            stages=[self.stage_set.name(stage) for stage in stages],
            probabilities=probabilities,
            statistics=statistics,
            agreement=self._agreement(expert, probabilities) if expert else None,
            channels=list(dict.fromkeys(derivation.label for derivation in derivations)),
            warnings=warnings,
            _details=Details(
                stage_set=self.stage_set,
                codes=stages,
                expert=expert.stages if expert else None,
                start=source.start,
                spectra=spectra,
                spectra_channel=shown.label,
                networks=self.names,
                pipelines=self.pipelines,
            ),
        )

    def _read_expert(
        self, source: Recording, path: PathLike | None, options: HypnogramOptions
    ) -> tuple[Hypnogram | None, list[str]]:
        if path is None:
            if options == HypnogramOptions():
                return None, []
            return None, ["The options for reading --hypnogram are ignored, since there is none."]
        options = replace(options, stages=len(self.stage_set))
        expert = place(read_hypnogram(Path(path), options, source), source, str(path), options)
        warnings = list(expert.notes)
        if expert.unused_map:
            warnings.append(f"--stage-map names {listing(expert.unused_map)}, which {path} lacks.")
        for pipeline in self.pipelines:
            if seen := seen_dataset(pipeline.trained_on, known_dataset(source)):
                warnings.append(seen)
        return expert if len(expert.stages) else None, warnings

    def _predict(self, signals: Signals) -> tuple[NDArray[np.float32], list[Derivation], list[str]]:
        """Return the mean of the models that stage each epoch, what they read, and their notes."""
        shape = (signals.n_epochs * self.per_epoch, len(self.stage_set))
        total, votes = np.zeros(shape, np.float32), np.zeros((shape[0], 1), np.float32)
        derivations, notes = [], []
        for network, montage in zip(self.networks, self.montages, strict=True):
            night = signals.read(network, montage)
            own = predict_night(network, night.prepared.windows, night.groups, self.per_epoch)
            staged = ~night.blank.repeat(self.per_epoch)
            total[staged] += own.numpy()[staged]
            votes[staged] += 1
            derivations += night.choice.derivations
            notes += night.notes
        votes[votes == 0] = np.nan
        return total / votes, derivations, notes

    def _agreement(self, expert: Hypnogram, probabilities: NDArray[np.float32]) -> dict[str, Any]:
        by_epoch = probabilities.reshape(len(expert.stages), self.per_epoch, -1).mean(axis=1)
        matrix = confusion_matrix(expert.stages, likeliest(by_epoch), len(self.stage_set))
        return summarise(matrix, self.stage_set.names)


def _spectra(
    source: Recording, derivations: Sequence[Derivation], origin: float, n_epochs: int
) -> tuple[Derivation, NDArray[np.float32]]:
    """Return the first channel that is mostly alive, or else the last, and its spectrogram."""
    for derivation in derivations:
        plain = preprocess(source, [derivation], Preprocessing(sfreq=64), origin, n_epochs)
        if plain.flat.mean() < 0.5:
            break
    return derivation, spectrogram(plain.windows[:, 0])


def _per_epoch(network: Network, resolution: float) -> int:
    per_epoch = EPOCH_SECONDS / resolution if resolution > 0 else 0
    if per_epoch != 1 and not network.stages_finely:
        raise HypnotorchError("Only U-Sleep can stage at another --resolution than 30 s.")
    whole = round(per_epoch)
    if whole < 1 or abs(per_epoch - whole) > 1e-6 or network.n_times % whole:
        raise HypnotorchError(
            f"--resolution {resolution:g} does not divide 30 s into whole samples. Try 1, 5 or 10."
        )
    return whole
