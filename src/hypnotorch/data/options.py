"""The keys under `data` that every source shares."""

from typing import Annotated, Literal

from pydantic import Field

from hypnotorch.channels.leads import LeadOptions
from hypnotorch.data.sources.source import Night, SubjectRef
from hypnotorch.data.splits import SplitOptions
from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import STAGE_SETS, USUAL_EPOCH_SECONDS, StageSet
from hypnotorch.io.hypnograms import HypnogramOptions, parse_stage_map
from hypnotorch.naming import option
from hypnotorch.night import NightOptions
from hypnotorch.options import Options

Alternatives = Annotated[list[str], Field(min_length=1)]


class HypnogramKeys(Options):
    """The keys under `data.hypnogram`."""

    stage_column: str | None = None
    stage_map: str | None = None
    epoch_seconds: float | None = None
    offset: float | None = None


class DataOptions(Options):
    """The keys under `data` that every source shares."""

    name: str
    stages: Literal[5, 4, 3, 2] = 5
    epoch_seconds: float = Field(USUAL_EPOCH_SECONDS, ge=0.5, le=300)
    species: Literal["human", "rodent", "other"] = "human"
    subjects: list[SubjectRef] | None = Field(None, min_length=1)
    nights: list[int] | None = Field(None, min_length=1)
    channels: list[str | Alternatives] | None = Field(None, min_length=1)
    common_channels: bool = False
    reference: str | list[str] | None = "auto"
    exclude: str | list[str] = Field(default_factory=list)
    keep_bad_leads: bool = False
    wake_margin_minutes: float | None = Field(None, ge=0)
    in_bed: bool = False
    hypnogram: HypnogramKeys = HypnogramKeys()
    split: SplitOptions = SplitOptions()
    covariates: list[str] = Field(default_factory=list)
    subgroups: list[str] = Field(default_factory=list)
    soft_labels: bool = False
    teacher: str | None = None
    labels_per_class: int | None = Field(None, ge=1)
    batch_size: int | None = Field(None, ge=1)
    num_workers: int | None = Field(None, ge=0)
    prepare_jobs: int | None = Field(None, ge=1)
    skip_unreadable: bool = False

    @property
    def stage_set(self) -> StageSet:
        """The stages that the run tells apart."""
        return STAGE_SETS[self.stages]

    @property
    def slots(self) -> list[list[str]]:
        """For each channel that is named, its alternatives."""
        return [[entry] if isinstance(entry, str) else entry for entry in self.channels or ()]

    @property
    def leads(self) -> LeadOptions:
        """How hypnotorch is to choose channels."""
        reference, exclude = (
            (names,) if isinstance(names, str) else tuple(names)
            for names in ("none" if self.reference is None else self.reference, self.exclude)
        )
        return LeadOptions(reference, exclude, self.keep_bad_leads, human=self.species == "human")

    def hypnogram_options(
        self, stage_map: str | None = None, stage_column: str | None = None
    ) -> HypnogramOptions:
        """Return how to read a hypnogram. A night's own `stage_map` comes before the run's."""
        keys = self.hypnogram
        if stage_column and keys.stage_column not in (None, stage_column):
            raise HypnotorchError(
                f"Only '{stage_column}' holds a person's stages in this cohort, so leave out "
                f"{option('stage_column')}."
            )
        return HypnogramOptions(
            stage_column=stage_column or keys.stage_column,
            stage_map=parse_stage_map(stage_map or keys.stage_map or ""),
            epoch_seconds=keys.epoch_seconds,
            offset=keys.offset,
            stages=self.stages,
            grid_seconds=self.epoch_seconds,
            human=self.species == "human",
        )

    def for_night(self, night: Night) -> NightOptions:
        """Return how to read a night. Its lights matter only under `in_bed`."""
        margin, stage_map = self.wake_margin_minutes, night.stage_map
        if night.dataset and stage_map:  # The run's map adds to a named cohort's.
            stage_map += f",{self.hypnogram.stage_map or ''}"
        return NightOptions(
            self.hypnogram_options(stage_map, night.stage_column),
            self.leads,
            *((night.lights_off, night.lights_on) if self.in_bed else (None, None)),
            lights_marks=self.in_bed,
            in_bed=self.in_bed,
            consensus=night.consensus,
            wake_margin_minutes=night.wake_margin_minutes if margin is None else margin,
        )
