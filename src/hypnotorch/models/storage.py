"""The exported model: config.json and model.safetensors. Nothing here is ever unpickled."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import safetensors.torch
from torch import Tensor

from hypnotorch import __version__
from hypnotorch.errors import HypnotorchError, counted
from hypnotorch.files import atomic, read_versioned_json, write_json
from hypnotorch.hypnogram import STAGES
from hypnotorch.io.recordings.channels import kind_of
from hypnotorch.preprocessing import Preprocessing

FORMAT_VERSION = 1
CONFIG, WEIGHTS = "config.json", "model.safetensors"


@dataclass(frozen=True)
class Provenance:
    """What a model was trained on."""

    data: str
    recipe: str
    task: str
    simulated: bool
    subjects: list[str]  # whose signal was trained on, pre-training included
    val_subjects: list[str]  # who chose the best weights
    fingerprints: list[str]  # of the training nights, to know them under other names
    n_recordings: int
    n_epochs: int

    def summary(self) -> str:
        kind = "simulated recording" if self.simulated else "recording"
        return (
            f"{counted(self.n_recordings, kind)} of {counted(len(self.subjects), 'subject')} "
            f"(data={self.data})"
        )


@dataclass(frozen=True)
class Pipeline:
    """All that scoring needs besides the network."""

    channels: list[str]
    channel_kinds: list[str]
    preprocessing: Preprocessing
    channel_pairs: bool = False  # the network reads one EEG and one EOG, and all such pairs vote
    stages: list[str] | None = field(default_factory=lambda: list(STAGES))  # None: an encoder only
    trained_on: Provenance | None = None

    @classmethod
    def for_channels(cls, channels: Sequence[str], preprocessing: Preprocessing) -> Self:
        return cls(list(channels), [kind_of(name) for name in channels], preprocessing)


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
                list(config["channels"]),
                list(config["channel_kinds"]),
                Preprocessing(**config["preprocessing"]),
                bool(config["channel_pairs"]),
                config["stages"],
                Provenance(**config["trained_on"]) if config["trained_on"] else None,
            )
        return config["network"], pipeline, safetensors.torch.load_file(folder / WEIGHTS)
    except (KeyError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise damaged(folder, error) from error


def damaged(folder: Path, error: Exception) -> HypnotorchError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
    return HypnotorchError(f"The model in {folder} is damaged ({cause[:200]}). Copy it again.")
