"""What a trained network needs to score a night: its channels, preprocessing and stages."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.hypnogram import STAGE_SETS, STAGES
from hypnotorch.io.recordings.channels import kind_of
from hypnotorch.io.recordings.montage import Montage
from hypnotorch.networks import MergedStages, Network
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

    @classmethod
    def for_channels(
        cls, channels: Sequence[str], preprocessing: Preprocessing, n_stages: int = 5
    ) -> Self:
        """Return the pipeline of a network that was trained elsewhere."""
        stages = list(STAGE_SETS[n_stages].names) if n_stages in STAGE_SETS else None
        return cls(list(channels), list(map(kind_of, channels)), preprocessing, stages=stages)


def pipeline_of(network: Network) -> Pipeline:
    """Return a network's pipeline, or say how to give it one."""
    pipeline: Pipeline | None = network.pipeline
    if pipeline is None:
        raise HypnotorchError(
            "This model does not say which channels and preprocessing it needs. Save it "
            "with `save_pretrained(folder, channels=[...], preprocessing={...})`."
        )
    if (n_times := pipeline.preprocessing.n_times) != network.n_times:
        raise HypnotorchError(
            f"{type(network).__name__} cannot work: an epoch has {n_times} samples, "
            f"and it reads {network.n_times}."
        )
    return pipeline


def staging_pipeline_of(network: Network) -> Pipeline:
    """Return the pipeline of a network whose classifier was trained on sleep stages."""
    pipeline = pipeline_of(network)
    if len(pipeline.stages or ()) != network.n_outputs:
        raise HypnotorchError(
            "This model has no classifier that was trained on sleep stages. Give it one with "
            "`init=` its folder, or with `ssl=linear_probe` and `ssl.encoder=` its folder."
        )
    return pipeline


def can_stage(network: Network, n_stages: int) -> bool:
    """Whether a network was trained on `n_stages` stages, or on more."""
    return network.pipeline is not None and len(network.pipeline.stages or ()) >= n_stages


def montage_of(network: Network) -> Montage:
    """Return the inputs that a trained network reads."""
    pipeline = pipeline_of(network)
    others = pipeline.alternatives or [[] for _ in pipeline.channels]
    return Montage(
        slots=[[name, *rest] for name, rest in zip(pipeline.channels, others, strict=True)],
        kinds=pipeline.channel_kinds,
        mode="any" if network.any_channels else "pairs" if pipeline.channel_pairs else "fixed",
    )


def with_stages(network: Network, count: int, option: str) -> Network:
    """Return a network that gives `count` stages. `option` is how the user asked for them."""
    if count not in STAGE_SETS:
        raise HypnotorchError(f"{option}{count} is not possible. Choose 5, 4, 3 or 2.")
    if count == network.n_outputs:
        return network
    pipeline = staging_pipeline_of(network)
    if count > network.n_outputs:
        raise HypnotorchError(
            f"The model knows {network.n_outputs} stages ({', '.join(pipeline.stages or ())}), "
            f"so it cannot give {count}. Use {option}{network.n_outputs} or fewer."
        )
    merged = MergedStages(network, count).train(network.training)
    merged.pipeline = replace(pipeline, stages=list(STAGE_SETS[count].names))
    return merged
