"""The one way from a night's windows to stage probabilities."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hypnotorch.io.recordings.recording import Signal
from hypnotorch.models import Network, USleep


class NightWindows(Protocol):
    """(epochs, channels, samples), in memory or read on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, epochs: slice, /) -> Signal: ...


def predict_night(
    network: Network, windows: NightWindows, groups: Sequence[Sequence[int]], per_epoch: int = 1
) -> Tensor:
    """Return `(epochs * per_epoch, stages)` on the CPU, averaged over the channel `groups`.

    Each epoch is predicted exactly once. The last piece of the night may be short.
    """
    size, overlap, batch = network.reading
    n_epochs = len(windows)
    pieces = [
        (
            max(start - overlap, 0),
            start,
            min(start + size, n_epochs),
            min(start + size + overlap, n_epochs),
        )
        for start in range(0, n_epochs, size)
    ]
    forward: Callable[[Tensor], Tensor] = network
    if per_epoch > 1 and isinstance(network, USleep):
        forward = lambda x: network.segment(x, per_epoch)  # noqa: E731
    results = []
    with _evaluating(network) as device:
        for _, alike in groupby(pieces, key=lambda piece: piece[3] - piece[0]):
            waiting = list(alike)
            for chunk in (waiting[i : i + batch] for i in range(0, len(waiting), batch)):
                base = chunk[0][0]
                block = windows[base : chunk[-1][3]]
                x = np.stack([block[first - base : stop - base] for first, _, _, stop in chunk])
                votes = [
                    forward(_inputs(x, group, network.n_chans).to(device)).float().softmax(-1)
                    for group in groups
                ]
                for own, (first, start, end, _) in zip(
                    torch.stack(votes).mean(0).cpu(), chunk, strict=True
                ):
                    results.append(own[(start - first) * per_epoch : (end - first) * per_epoch])
    return torch.cat(results)


def _inputs(x: Signal, group: Sequence[int], n_chans: int) -> Tensor:
    """Pick a group's channels. U-Sleep without its EOG gets a blank one, as in its training."""
    picks = list(group[:n_chans])
    chosen = torch.from_numpy(x if picks == list(range(x.shape[2])) else x[:, :, picks])
    return (
        functional.pad(chosen, (0, 0, 0, n_chans - len(picks))) if len(picks) < n_chans else chosen
    )


def embed_night(network: Network, windows: NightWindows, wanted: Tensor) -> Tensor:
    """Return the embeddings of the epochs where `wanted` is true, on the CPU."""
    results = [torch.empty(0, network.n_embedding or 0)]
    with _evaluating(network) as device:
        for first in range(0, len(windows), 256):
            x = torch.from_numpy(windows[first : first + 256])[wanted[first : first + 256]]
            if len(x):
                results.append(network.encode(x.to(device)).float().cpu())
    return torch.cat(results)


@contextmanager
def _evaluating(network: Network) -> Iterator[torch.device]:
    """Switch off dropout, batch statistics and gradients, and yield the network's device."""
    was_training = network.training
    try:
        with torch.no_grad():
            yield next(network.eval().parameters()).device
    finally:
        network.train(was_training)
