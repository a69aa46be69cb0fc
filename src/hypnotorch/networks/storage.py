"""A model's folder: config.json and model.safetensors. Nothing here is ever unpickled."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from hypnotorch import __version__
from hypnotorch.files import atomic, write_json
from hypnotorch.pipeline import Pipeline, Provenance
from hypnotorch.preprocessing import Preprocessing

FORMAT_VERSION = 4  # Earlier versions lack some fields, whose defaults are what they meant.
CONFIG, WEIGHTS = "config.json", "model.safetensors"
NO_SCALING: dict[str, Any] = {"normalize": None, "scale_emg": False}  # unless a model names one


def write_folder(folder: Path, description: dict[str, Any], state: Mapping[str, Tensor]) -> None:
    """Write a network's weights, and then what `describe` gave."""
    # Cloned, because safetensors refuses tensors that share memory, as an LSTM's do on a GPU.
    weights = {name: value.detach().cpu().contiguous().clone() for name, value in state.items()}
    with atomic(folder / WEIGHTS, durable=True) as scratch:
        scratch.write_bytes(safetensors.torch.save(weights))
    write_json(folder / CONFIG, description)


def describe(architecture: dict[str, Any], pipeline: Pipeline | None) -> dict[str, Any]:
    """Return what config.json holds. A checkpoint holds the same."""
    header = {"format_version": FORMAT_VERSION, "hypnotorch": __version__}
    fields = asdict(pipeline) if pipeline else {}
    if trained_on := fields.get("trained_on"):
        trained_on["recipe"] = trained_on.pop("model_name")  # its key in every format version
    return header | {"network": architecture} | fields


def read_pipeline(description: dict[str, Any]) -> Pipeline | None:
    """Return the pipeline in what `describe` gave, if it has one."""
    if "channels" not in description:
        return None
    fields = dict(description["trained_on"] or {})
    return Pipeline(
        channels=list(description["channels"]),
        channel_kinds=list(description["channel_kinds"]),
        preprocessing=Preprocessing(**NO_SCALING | description["preprocessing"]),
        channel_pairs=bool(description["channel_pairs"]),
        stages=description["stages"],
        trained_on=Provenance(model_name=fields.pop("recipe"), **fields) if fields else None,
        alternatives=description.get("alternatives", []),
        species=description.get("species", "human"),
        class_weights=description.get("class_weights"),
    )
