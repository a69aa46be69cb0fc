"""Loading a model by whatever the user calls it: a folder, a published name or a Hub id."""

import os
from dataclasses import replace

from hypnotorch.models import hub, published, storage
from hypnotorch.networks import Network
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
        model = storage.load_folder(hub.find_folder(source, revision), network)
    if n_outputs is not None and n_outputs != model.n_outputs:
        model.reset_head(n_outputs)
    if model.pipeline and len(model.pipeline.stages or ()) != model.n_outputs:
        model.pipeline = replace(model.pipeline, stages=None)  # Its head is untrained.
    return model.eval()
