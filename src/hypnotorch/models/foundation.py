"""Starting a braindecode model from weights that braindecode has saved or published."""

import json
import logging
import os
from typing import Any

import safetensors.torch

from hypnotorch.errors import HypnotorchError, first_line, listing
from hypnotorch.models import hub
from hypnotorch.naming import option
from hypnotorch.networks import BraindecodeModel
from hypnotorch.networks.network import Dimensions
from hypnotorch.networks.storage import CONFIG, WEIGHTS

log = logging.getLogger(__name__)


def pretrained_braindecode(
    source: str | os.PathLike[str], name: str, **options: Any
) -> BraindecodeModel:
    """Return a `BraindecodeModel` with the arguments and weights of a folder or a Hub id.

    Every weight of the encoder must fit. The classifier is new wherever its own do not.
    """
    folder = hub.find_folder(source)
    try:
        saved = json.loads((folder / CONFIG).read_bytes())
        weights = safetensors.torch.load_file(folder / WEIGHTS)
    except (OSError, ValueError, safetensors.SafetensorError) as error:
        raise HypnotorchError(
            f"{source} cannot be read ({first_line(error)}). It should hold the {CONFIG} and "
            f"{WEIGHTS} that braindecode's save_pretrained writes."
        ) from error
    if "format_version" in saved:
        raise HypnotorchError(
            f"{source} was saved by hypnotorch. Start from it with {option('init')}."
        )
    sizes = {key: saved.pop(key, None) for key in Dimensions.__annotations__}
    saved.pop("braindecode_version", None)
    network = BraindecodeModel(name, **saved | options)
    if sizes["sfreq"] not in (None, network.sfreq):
        raise HypnotorchError(
            f"{source} was trained at {sizes['sfreq']:g} Hz, and would get {network.sfreq:g} Hz. "
            f"Set {option('network_sfreq', sizes['sfreq'])}."
        )

    renamed, own = network.module.mapping or {}, network.module.state_dict()
    weights = {renamed.get(key, key): value for key, value in weights.items()}
    fitting = {k: v for k, v in weights.items() if k in own and v.shape == own[k].shape}
    new = [key for key in own if key not in fitting]
    if misfits := [key for key in new if not key.startswith("final_layer.")]:
        raise HypnotorchError(
            f"{source} has no weights that fit {listing(misfits, most=3)} of {name}. It was made "
            f"for n_chans={sizes['n_chans']} and n_times={sizes['n_times']}, and these data have "
            f"{network.n_chans} and {network.n_times}. "
            f"Check {option('name')} and {option('channels')}."
        )
    network.module.load_state_dict(own | fitting)
    log.debug(f"{name} starts from {source}, with {'a new' if new else 'its own'} classifier.")
    return network
