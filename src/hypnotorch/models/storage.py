"""A model's folder: config.json and model.safetensors. Nothing here is ever unpickled."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from hypnotorch import __version__
from hypnotorch.errors import HypnotorchError
from hypnotorch.files import atomic, read_versioned_json, write_json
from hypnotorch.models.pipeline import Pipeline, Provenance
from hypnotorch.networks import Network
from hypnotorch.networks.user_classes import NetworkClass
from hypnotorch.preprocessing import Preprocessing

FORMAT_VERSION = 3  # Earlier versions lack some fields, whose defaults are what they meant.
CONFIG, WEIGHTS = "config.json", "model.safetensors"


def save_pretrained(
    network: Network,
    folder: str | os.PathLike[str],
    *,
    channels: Sequence[str] | None = None,
    preprocessing: Mapping[str, Any] | None = None,
) -> None:
    """Write a network to `folder`, as config.json and model.safetensors.

    A network trained elsewhere needs its `channels` and `preprocessing` to score nights.
    """
    if channels is not None:
        if not network.any_channels and len(channels) != network.n_chans:
            raise HypnotorchError(
                f"{type(network).__name__} reads {network.n_chans} channels, not {len(channels)}."
            )
        sizes = {"sfreq": network.sfreq, "epoch_seconds": round(network.input_window_seconds, 6)}
        steps = Preprocessing(**{**sizes, **(preprocessing or {})})
        network.pipeline = Pipeline.for_channels(channels, steps, network.n_outputs)
    elif preprocessing:
        raise HypnotorchError("save_pretrained's preprocessing needs channels. Give both.")
    # Cloned, because safetensors refuses tensors that share memory, as an LSTM's do on a GPU.
    weights = {k: v.detach().cpu().contiguous().clone() for k, v in network.state_dict().items()}
    with atomic(Path(folder, WEIGHTS), durable=True) as scratch:
        scratch.write_bytes(safetensors.torch.save(weights))
    write_json(Path(folder, CONFIG), describe(network))


def describe(network: Network) -> dict[str, Any]:
    """Return what a network's config.json holds."""
    header = {"format_version": FORMAT_VERSION, "hypnotorch": __version__}
    pipeline = asdict(network.pipeline) if network.pipeline else {}
    if trained_on := pipeline.get("trained_on"):
        trained_on["recipe"] = trained_on.pop("model_name")  # its key in every format version
    return header | {"network": network.get_config()} | pipeline


def load_folder(folder: Path, user_class: NetworkClass | None) -> Network:
    """Load the network in a folder, with its weights and its pipeline."""
    for name in (CONFIG, WEIGHTS):
        if not (folder / name).is_file():
            raise HypnotorchError(
                f"{folder} has no {name}. Give the model/ folder of a finished run."
            )
    config = read_versioned_json(folder / CONFIG, FORMAT_VERSION)
    try:
        with torch.random.fork_rng(devices=[]):  # Leave the caller's random numbers alone.
            network = Network.from_config(config["network"], network=user_class)
        network.load_state_dict(safetensors.torch.load_file(folder / WEIGHTS))
        network.pipeline = _read_pipeline(config) if "channels" in config else None
    except HypnotorchError as error:
        raise HypnotorchError(f"{folder}: {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError, safetensors.SafetensorError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise HypnotorchError(
            f"The model in {folder} is damaged ({cause[:200]}). Copy it again."
        ) from error
    return network


def _read_pipeline(config: dict[str, Any]) -> Pipeline:
    trained_on = None
    if fields := config["trained_on"]:
        trained_on = Provenance(model_name=fields.pop("recipe"), **fields)
    return Pipeline(
        channels=list(config["channels"]),
        channel_kinds=list(config["channel_kinds"]),
        preprocessing=Preprocessing(**config["preprocessing"]),
        channel_pairs=bool(config["channel_pairs"]),
        stages=config["stages"],
        trained_on=trained_on,
        alternatives=config.get("alternatives", []),
        species=config.get("species", "human"),
    )
