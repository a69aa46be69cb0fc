"""Loading a model by whatever the user calls it: a folder, a published name or a Hub id."""

import os
from dataclasses import replace
from pathlib import Path

import safetensors.torch
import torch

from hypnotorch.errors import HypnotorchError
from hypnotorch.files import read_versioned_json
from hypnotorch.models import hub, published
from hypnotorch.networks import Network
from hypnotorch.networks.storage import CONFIG, FORMAT_VERSION, WEIGHTS, read_pipeline
from hypnotorch.networks.user_classes import NetworkClass


def from_pretrained(
    source: str | os.PathLike[str],
    *,
    n_outputs: int | None = None,
    network: NetworkClass | None = None,
    revision: str | None = None,
) -> Network:
    """Load a folder, a published model's name or a Hugging Face Hub id, in evaluation mode.

    Args:
        n_outputs: A different number gives the model a new, untrained head.
        network: Your own class, or its name, if the model was built from one.
        revision: The branch, tag or commit of a model on the Hub.
    """
    if published.is_published(source):
        model = published.load(str(source))
    else:
        model = _load_folder(hub.find_folder(source, revision), network)
    if n_outputs is not None and n_outputs != model.n_outputs:
        model.reset_head(n_outputs)
    if model.pipeline and len(model.pipeline.stages or ()) != model.n_outputs:
        model.pipeline = replace(
            model.pipeline, stages=None, class_weights=None
        )  # Its head is untrained.
    return model.eval()


def _load_folder(folder: Path, user_class: NetworkClass | None) -> Network:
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
        network.pipeline = read_pipeline(config)
    except HypnotorchError as error:
        raise HypnotorchError(f"{folder}: {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError, safetensors.SafetensorError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise HypnotorchError(
            f"The model in {folder} is damaged ({cause[:200]}). Copy it again."
        ) from error
    return network
