"""What a trained network needs to score a night: its channels, preprocessing and stages."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from hypnotorch.channels.matching import kind_of
from hypnotorch.errors import counted, listing
from hypnotorch.hypnogram import STAGE_SETS, STAGES
from hypnotorch.preprocessing import Preprocessing


@dataclass(frozen=True)
class Provenance:
    """What a model was trained on."""

    data: str
    model_name: str  # the `model=` that it was trained as
    task: str = "supervised"
    simulated: bool = False
    # Whose signal was trained on, pre-training included, and who chose the best weights.
    subjects: list[str] = field(default_factory=list)
    val_subjects: list[str] = field(default_factory=list)
    fingerprints: list[str] = field(default_factory=list)  # to know nights under other names
    val_fingerprints: list[str] = field(default_factory=list)
    n_recordings: int = 0
    n_epochs: int = 0
    datasets: list[str] = field(default_factory=list)  # public ones, which it may have seen whole
    credit: str | None = None  # for published weights that it is, or started from
    cohorts: list[str] = field(default_factory=list)  # of its own training, if the run had several
    teacher: str | None = None
    n_model_labelled: int = 0  # of `n_epochs`, whose stages the teacher gave

    @property
    def name(self) -> str:
        """The published model's name, or else the `model=` that it was trained as."""
        return self.data if self.credit and not self.n_recordings else self.model_name

    def summary(self) -> str:
        """Describe the training data in a phrase."""
        published = f"{listing(self.datasets)} ({self.credit})"
        if not self.n_recordings and self.credit:
            return published
        kind = "simulated recording" if self.simulated else "recording"
        own = (
            f"{counted(self.n_recordings, kind)} of {counted(len(self.subjects), 'subject')} "
            f"(data={self.data})"
        )
        if self.teacher:
            teacher = "/".join(Path(self.teacher).parts[-2:])
            own += f", with {counted(self.n_model_labelled, 'epoch')} model-labelled by {teacher}"
        return f"{own}, and before that on {published}" if self.credit else own


@dataclass(frozen=True)
class Pipeline:
    """All that scoring needs besides the network."""

    channels: list[str]
    channel_kinds: list[str]
    preprocessing: Preprocessing
    channel_pairs: bool = False  # the network reads one EEG and one EOG, and all such pairs vote
    stages: list[str] | None = field(default_factory=lambda: list(STAGES))  # None: an encoder only
    trained_on: Provenance | None = None
    alternatives: list[list[str]] = field(default_factory=list)  # for each channel, in its place
    species: str = "human"
    class_weights: list[float] | None = None  # of its loss, so that a later test reports the same

    @classmethod
    def for_channels(
        cls, channels: Sequence[str], preprocessing: Preprocessing, n_stages: int = 5
    ) -> Self:
        """Return the pipeline of a network that was trained elsewhere."""
        stages = list(STAGE_SETS[n_stages].names) if n_stages in STAGE_SETS else None
        return cls(list(channels), list(map(kind_of, channels)), preprocessing, stages=stages)
