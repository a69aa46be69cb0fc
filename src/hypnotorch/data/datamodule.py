"""The DataModule: a source in, split and stored nights and their loaders out."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from pydantic import Field
from torch.utils.data import DataLoader

from hypnotorch.data import cohort
from hypnotorch.data.cohort import OpenedNight, PreparedNight
from hypnotorch.data.samplers import BatchSampler, keep_labels
from hypnotorch.data.sources.source import Night, Source, SubjectRef, match_subjects
from hypnotorch.data.splits import Split, SplitOptions
from hypnotorch.data.windows import Windows
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.hypnogram import STAGES, UNSCORED, Stages, count_stages
from hypnotorch.io.hypnograms.stage_names import HypnogramOptions, parse_stage_map
from hypnotorch.io.recordings import channels
from hypnotorch.options import Options
from hypnotorch.preprocessing import Preprocessing, ica_applies

log = logging.getLogger(__name__)


class HypnogramKeys(Options):
    stage_column: str | None = None
    stage_map: str | None = None
    epoch_seconds: float | None = None
    offset: float | None = None

    def options(self) -> HypnogramOptions:
        stage_map = parse_stage_map(self.stage_map or "")
        return HypnogramOptions(self.stage_column, stage_map, self.epoch_seconds, self.offset, True)


class DataOptions(Options):
    """The keys under `data` that every source shares."""

    name: str
    subjects: list[SubjectRef] | None = Field(None, min_length=1)
    nights: list[int] | None = Field(None, min_length=1)
    channels: list[str] | None = Field(None, min_length=1)
    wake_margin_minutes: float | None = Field(None, ge=0)
    hypnogram: HypnogramKeys = HypnogramKeys()
    split: SplitOptions = SplitOptions()
    labels_per_class: int | None = Field(None, ge=1)
    batch_size: int | None = Field(None, ge=1)
    num_workers: int = Field(0, ge=0)
    prepare_jobs: int | None = Field(None, ge=1)
    skip_unreadable: bool = False


@dataclass(frozen=True)
class Needs:
    """What a model asks of the data."""

    channels: list[str]
    preprocessing: Preprocessing
    kinds: list[str] = field(
        default_factory=list
    )  # given by a trained model: its channels are fixed
    pairs: bool = False
    labels: bool = True


class SleepDataModule(LightningDataModule):
    """With `split=False`, every subject is a test subject."""

    def __init__(
        self, source: Source, options: DataOptions, needs: Needs, split: bool = True
    ) -> None:
        super().__init__()
        self.source, self.options, self.needs, self._splits = source, options, needs, split
        self.nights: list[PreparedNight] = []
        self.channels: list[str] = []
        self.kinds: list[str] = []
        self.split = Split([], [], [])

    def prepare_data(self) -> None:
        """Fetch and store what is missing. Any number of processes may do so at once."""
        if self.nights:
            return
        options, reading = self.options, self.options.hypnogram.options()
        wanted = self._select(self.source.find())
        self._check_request(wanted)
        opened, faults = cohort.for_each(
            lambda night: cohort.open_night(night, reading, options.wake_margin_minutes),
            self.source.fetch(wanted),
            "Reading",
            options.prepare_jobs,
        )
        if opened and (opened := self._with_labels(opened, lenient=bool(faults))):
            self._choose_channels(opened)
            self.nights, more = cohort.for_each(
                lambda night: cohort.prepare_night(
                    night,
                    self.channels,
                    self.kinds,
                    self.needs.preprocessing,
                    self.source.cache_dir,
                ),
                opened,
                "Preparing",
                options.prepare_jobs,
            )
            faults += more
        self._report(faults)
        self.split = self._split()

    def part(self, name: str) -> list[PreparedNight]:
        subjects = getattr(self.split, name)
        return [night for night in self.nights if night.subject in subjects]

    @property
    def simulated(self) -> bool:
        return any(night.simulated for night in self.nights)

    @property
    def groups(self) -> list[list[int]]:
        return channels.input_groups(self.kinds, self.needs.pairs)

    def training_labels(self, seed: int) -> Stages:
        """The labels that training may see, for the training nights one after another."""
        labels = np.concatenate([night.windows.stages for night in self.part("train")])
        budget = self.options.labels_per_class
        return labels if budget is None else keep_labels(labels, budget, seed)

    def windows(self, part: str, augment: bool = False) -> Windows:
        return Windows([night.windows for night in self.part(part)], self.groups, augment)

    def loader(
        self, dataset: Any, sampler: BatchSampler | Sequence[Any], pin: bool
    ) -> DataLoader[Any]:
        workers = self.options.num_workers
        return DataLoader(
            dataset,
            sampler=sampler,
            batch_size=None,
            num_workers=workers,
            persistent_workers=workers > 0,
            pin_memory=pin,
            generator=torch.Generator(),  # or each pass would draw from dropout's generator
        )

    def _select(self, nights: list[Night]) -> list[Night]:
        if self.options.subjects is not None:
            known = sorted({night.subject for night in nights})
            subjects = match_subjects(self.options.subjects, known, "data.subjects")
            nights = [night for night in nights if night.subject in subjects]
        if self.options.nights is not None:
            nights = [night for night in nights if night.number in self.options.nights]
        if not nights:
            raise HypnotorchError(
                f"No recording has a night number in data.nights={self.options.nights}."
            )
        return nights

    def _check_request(self, nights: list[Night]) -> None:
        """Fail on what can be known before any download."""
        if self._splits:
            self.options.split.apply([night.subject for night in nights])
        named, known = self.options.channels or [], self.source.known_channels
        for name in named:
            if known and channels.electrodes(name) not in map(channels.electrodes, known):
                raise HypnotorchError(
                    f"data={self.options.name} has no channel '{name}'. "
                    f"Choose data.channels from {listing(known)}."
                )
        if (
            named
            and self.needs.kinds
            and not self.needs.pairs
            and len(named) != len(self.needs.kinds)
        ):
            raise HypnotorchError(
                f"The model reads {counted(len(self.needs.kinds), 'channel')} "
                f"({listing(self.needs.channels)}), but data.channels names {len(named)}."
            )

    def _with_labels(self, opened: list[OpenedNight], lenient: bool) -> list[OpenedNight]:
        unlabelled = [night for night in opened if not night.labelled]
        if not self.needs.labels or not unlabelled:
            return opened
        causes = [
            note for night in unlabelled for note in night.recording.notes if "stages" in note
        ]
        names = listing(night.night.name for night in unlabelled)
        if len(unlabelled) == len(opened) and not lenient:
            raise HypnotorchError(
                f"No stages were found for {names}. {' '.join(causes[:1])}".strip()
                + " Put a hypnogram of the same name beside each recording, name them in "
                "data.manifest, or pre-train without labels: ssl=relative_positioning."
            )
        log.warning(f"Left out for lack of stages: {names}. {' '.join(causes[:1])}".strip())
        return [night for night in opened if night.labelled]

    def _choose_channels(self, opened: list[OpenedNight]) -> None:
        needs, named = self.needs, self.options.channels
        if named or needs.kinds:
            self.channels = named or needs.channels
            if needs.kinds and self.channels != needs.channels:
                log.info(f"Reading {listing(self.channels)} in place of {listing(needs.channels)}.")
        else:
            self.channels, changes = channels.choose([n.recording for n in opened], needs.channels)
            if changes:
                log.info(
                    f"The model takes {len(self.channels)} of the {len(needs.channels)} channels "
                    f"it would like: {listing(changes)}. Choose others with data.channels."
                )
        by_position = needs.kinds and not (needs.pairs and named)
        self.kinds = needs.kinds if by_position else [channels.kind_of(n) for n in self.channels]
        if needs.preprocessing.ica and not ica_applies(self.kinds):
            log.info("ICA is skipped: it needs two EEG channels and an EOG.")

    def _report(self, faults: list[str]) -> None:
        cohort.log_notes(self.nights)
        cohort.check_distinct(self.nights)
        if faults and not (self.options.skip_unreadable and self.nights):
            shown = "\n".join(
                [*faults[:10], *[f"... and {len(faults) - 10} more."] * (len(faults) > 10)]
            )
            if self.nights:
                shown += (
                    f"\nThe rest ({counted(len(self.nights), 'recording')}) is prepared and kept. "
                    "To go on with that alone, add data.skip_unreadable=true."
                )
            self.nights = []
            raise HypnotorchError(shown)
        for fault in faults:
            log.warning(f"Skipped: {fault}")
        counts = count_stages(np.concatenate([night.windows.stages for night in self.nights]))
        log.info(
            f"{counted(len(self.nights), 'simulated night' if self.simulated else 'night')} on "
            f"{listing(self.channels)}: {sum(counts[stage] for stage in STAGES):,} scored epochs "
            f"({', '.join(f'{stage} {counts[stage]:,}' for stage in STAGES)})."
        )
        if self.needs.preprocessing.ica and ica_applies(self.kinds):
            cleaned = sum(bool(night.windows.removed) for night in self.nights)
            log.info(f"ICA removed an eye component from {cleaned} of {len(self.nights)} nights.")

    def _split(self) -> Split:
        everyone = sorted({night.subject for night in self.nights})
        if not self._splits:
            return Split([], [], everyone)
        # Subjects without stages could not be tested on, so they only ever pre-train.
        labelled = {n.subject for n in self.nights if (n.windows.stages != UNSCORED).any()}
        split = self.options.split.apply(sorted(labelled) or everyone)
        return split._replace(train=sorted(set(everyone) - set(split.val) - set(split.test)))
