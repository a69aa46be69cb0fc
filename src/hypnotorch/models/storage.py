"""The exported model: config.json and model.safetensors. Nothing here is ever unpickled."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import safetensors.torch
from torch import Tensor

from hypnotorch import __version__
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.files import atomic, read_versioned_json, write_json
from hypnotorch.hypnogram import STAGE_SETS, STAGES
from hypnotorch.io.recordings.channels import kind_of
from hypnotorch.io.recordings.montage import Montage
from hypnotorch.preprocessing import Preprocessing

FORMAT_VERSION = 3  # Earlier versions lack some fields, whose defaults are what they meant.
CONFIG, WEIGHTS = "config.json", "model.safetensors"


@dataclass(frozen=True)
class Provenance:
    """What a model was trained on."""

    data: str
    recipe: str
    task: str = "supervised"
    simulated: bool = False
    # Whose signal was trained on, pre-training included, and who chose the best weights.
    subjects: list[str] = field(default_factory=list)
    val_subjects: list[str] = field(default_factory=list)
    fingerprints: list[str] = field(default_factory=list)  # to know nights under other names
    val_fingerprints: list[str] = field(default_factory=list)
    n_recordings: int = 0
    n_epochs: int = 0
    datasets: list[str] = field(
        default_factory=list
    )  # public ones, of which any night may be in it
    credit: str | None = None  # for published weights that it is, or started from

    @property
    def name(self) -> str:
        """A published model's own, or else its recipe's."""
        return self.data if self.credit and not self.n_recordings else self.recipe

    def summary(self) -> str:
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

    @classmethod
    def for_channels(
        cls, channels: Sequence[str], preprocessing: Preprocessing, n_stages: int = 5
    ) -> Self:
        stages = list(STAGE_SETS[n_stages].names) if n_stages in STAGE_SETS else None
        return cls(list(channels), list(map(kind_of, channels)), preprocessing, stages=stages)

    def montage(self, any_channels: bool) -> Montage:
        others = self.alternatives or [[] for _ in self.channels]
        return Montage(
            slots=[[name, *rest] for name, rest in zip(self.channels, others, strict=True)],
            kinds=self.channel_kinds,
            mode="any" if any_channels else "pairs" if self.channel_pairs else "fixed",
        )


def save(
    folder: Path, network: dict[str, Any], pipeline: Pipeline | None, weights: Mapping[str, Tensor]
) -> None:
    # Cloned, because safetensors refuses tensors that share memory, as an LSTM's do on a GPU.
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in weights.items()}
    with atomic(folder / WEIGHTS, durable=True) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors))
    header = {"format_version": FORMAT_VERSION, "hypnotorch": __version__, "network": network}
    write_json(folder / CONFIG, header | (asdict(pipeline) if pipeline else {}))


def load(folder: Path) -> tuple[dict[str, Any], Pipeline | None, dict[str, Tensor]]:
    for name in (CONFIG, WEIGHTS):
        if not (folder / name).is_file():
            raise HypnotorchError(
                f"{folder} has no {name}. Give the model/ folder of a finished run."
            )
    config = read_versioned_json(folder / CONFIG, FORMAT_VERSION)
    try:
        pipeline = None
        if "channels" in config:
            pipeline = Pipeline(
                channels=list(config["channels"]),
                channel_kinds=list(config["channel_kinds"]),
                preprocessing=Preprocessing(**config["preprocessing"]),
                channel_pairs=bool(config["channel_pairs"]),
                stages=config["stages"],
                trained_on=Provenance(**config["trained_on"]) if config["trained_on"] else None,
                alternatives=config.get("alternatives", []),
            )
        return config["network"], pipeline, safetensors.torch.load_file(folder / WEIGHTS)
    except (KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise damaged(folder, error) from error


def damaged(folder: Path, error: Exception) -> HypnotorchError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
    return HypnotorchError(f"The model in {folder} is damaged ({cause[:200]}). Copy it again.")
