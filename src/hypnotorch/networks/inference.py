"""The one way from a night's windows to stage probabilities, or to embeddings."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from hypnotorch.networks.interfaces import (
    EmbedsInContext,
    offers,
)
from hypnotorch.networks.network import InferenceWindows, Network

Groups = Sequence[Sequence[int]]
Indices = NDArray[np.intp]

_EPOCHS_AT_ONCE, _SEQUENCES_AT_ONCE = 1024, 512  # for a network that embeds each epoch once


class NightWindows(Protocol):
    """A night's (epochs, channels, samples): an array, a tensor, or a stored night."""

    def __len__(self) -> int: ...

    def __getitem__(self, epochs: slice, /) -> Any: ...


class _Piece(NamedTuple):
    read: slice
    kept: slice  # the part that is not there for context alone


def predict_night(
    network: Network, windows: NightWindows, groups: Groups, per_epoch: int = 1
) -> Tensor:
    """Return `(epochs * per_epoch, stages)` on the CPU, averaged over the channel `groups`.

    An epoch that the network leaves out as blank gets NaN.
    """

    def probabilities(x: Tensor) -> Tensor:
        logits = network(x) if per_epoch == 1 else network.segment(x, per_epoch)
        return logits.float().softmax(-1).reshape(*x.shape[:2], -1)

    layout = network.inference_windows
    epochs = _epochs_to_read(windows, layout)
    result = torch.full((len(windows), per_epoch * network.n_outputs), torch.nan)
    with evaluating(network):
        if len(epochs) and layout.embedding_window:
            votes = [_classify(network, _embed_once(network, windows, epochs, g)) for g in groups]
            result[epochs] = torch.stack(votes).mean(0)
        elif len(epochs):
            result[epochs] = _read_pieces(probabilities, network, layout, windows, epochs, groups)
    return result.reshape(-1, network.n_outputs)


def embed_night(network: Network, windows: NightWindows, groups: Groups) -> Tensor:
    """Return `(epochs, n_embedding)` on the CPU, with NaN for an epoch that is left out."""
    layout = network.inference_windows if offers(network, EmbedsInContext) else InferenceWindows()
    epochs = _epochs_to_read(windows, layout)
    result = torch.full((len(windows), network.n_embedding or 0), torch.nan)
    with evaluating(network):
        if len(epochs) and layout.embedding_window:
            result[epochs] = _embed_once(network, windows, epochs, groups[0]).float().cpu()
        elif len(epochs):
            result[epochs] = _read_pieces(network.embed, network, layout, windows, epochs, groups)
    return result


def input_batches(network: Network, windows: NightWindows, groups: Groups) -> Iterator[Tensor]:
    """Yield a night's epochs that have any signal, as `(epochs, channels, samples)` of a group."""
    for first in range(0, len(windows), 256):
        block = torch.as_tensor(windows[first : first + 256])
        for group in groups:
            x = _inputs(block[None], group, network)[0]
            if (live := x.flatten(1).any(1)).any():
                yield x[live]


def _epochs_to_read(windows: NightWindows, layout: InferenceWindows) -> Indices:
    return np.flatnonzero(_has_signal(windows)) if layout.skips_blanks else np.arange(len(windows))


def _load(windows: NightWindows, epochs: Indices, network: Network) -> Tensor:
    """Return the windows of some rising epochs, in the shape of `epochs`, by one read."""
    first = epochs.min()
    block = torch.as_tensor(windows[first : epochs.max() + 1])
    return block[torch.from_numpy(epochs - first)].to(next(network.parameters()).device)


def _embed_once(
    network: Network,
    windows: NightWindows,
    epochs: Indices,
    group: Sequence[int],
) -> Tensor:
    """Embed each of `epochs` among its neighbours, a stretch of the night at a time."""
    reach = (network.inference_windows.embedding_window or 1) // 2
    length = math.ceil(len(epochs) / math.ceil(len(epochs) / _EPOCHS_AT_ONCE))
    parts = []
    for read, kept in _pieces(len(epochs), InferenceWindows(epochs=length, overlap=reach)):
        x = _inputs(_load(windows, epochs[None, read], network), group, network)[0]
        parts.append(
            network.embed_stretch(x, slice(kept.start - read.start, kept.stop - read.start))
        )
    return torch.cat(parts)


def _classify(network: Network, embeddings: Tensor) -> Tensor:
    layout = network.inference_windows._replace(batch=_SEQUENCES_AT_ONCE)
    vote = Tensor.log_softmax if layout.adds_logs else Tensor.softmax
    mean = _average_pieces(
        lambda rows: vote(network.classify(embeddings[rows]).float(), -1), len(embeddings), layout
    )
    return mean.softmax(-1) if layout.adds_logs else mean


def _read_pieces(
    forward: Callable[[Tensor], Tensor],
    network: Network,
    layout: InferenceWindows,
    windows: NightWindows,
    epochs: Indices,
    groups: Groups,
) -> Tensor:
    """Return for each of `epochs` the mean of `forward` over the pieces and the channel groups."""

    def vote(rows: Indices) -> Tensor:
        x = _load(windows, epochs[rows], network)
        outputs = torch.stack([forward(_inputs(x, group, network)).float() for group in groups])
        if len(groups) == 1:
            return outputs[0]
        # A group whose EEG is blank counts only where all are.
        live = torch.stack([x[:, :, group[0]].any(-1) for group in groups])
        weights = (live | ~live.any(0))[..., None]
        return (outputs * weights).sum(0) / weights.sum(0)

    return _average_pieces(vote, len(epochs), layout)


def _average_pieces(
    forward: Callable[[Indices], Tensor], count: int, layout: InferenceWindows
) -> Tensor:
    """Return for each of `count` epochs the mean of what `forward` gives for it in every piece."""
    total, votes = torch.zeros(0), torch.zeros(count, 1)
    for batch in _batches(_pieces(count, layout), layout.batch):
        rows = np.stack([np.arange(read.start, read.stop) for read, _ in batch])
        read, kept = batch[0]
        inner = slice(kept.start - read.start, kept.stop - read.start)
        outputs = forward(rows)[:, inner].flatten(0, 1).cpu()
        if not len(total):
            total = torch.zeros(count, outputs.shape[1])
        places = torch.from_numpy(rows[:, inner].ravel())
        total.index_add_(0, places, outputs)
        votes.index_add_(0, places, torch.ones(len(places), 1))
    return total / votes


def _has_signal(windows: NightWindows) -> Tensor:
    blocks = (torch.as_tensor(windows[i : i + 256]) for i in range(0, len(windows), 256))
    return torch.cat([block.flatten(1).any(1).cpu() for block in blocks])


def _pieces(n_epochs: int, layout: InferenceWindows) -> Iterator[_Piece]:
    """Without a step the last piece may be short. With one, it ends where the night does."""
    starts = list(range(0, n_epochs, layout.epochs))
    if layout.step and n_epochs > layout.epochs:
        last = n_epochs - layout.epochs
        starts = [*range(0, last, layout.step), last]
    for start in starts:
        stop = min(start + layout.epochs, n_epochs)
        read = slice(max(start - layout.overlap, 0), min(stop + layout.overlap, n_epochs))
        yield _Piece(read, slice(start, stop))


def _batches(pieces: Iterator[_Piece], most: int) -> Iterator[list[_Piece]]:
    def shape(piece: _Piece) -> tuple[int, ...]:
        read, kept = piece
        return kept.start - read.start, kept.stop - read.start, read.stop - read.start

    for _, alike in groupby(pieces, key=shape):
        waiting = list(alike)
        yield from (waiting[first : first + most] for first in range(0, len(waiting), most))


def _inputs(x: Tensor, group: Sequence[int], network: Network) -> Tensor:
    """Pick a group's channels. U-Sleep without its EOG gets a blank one, as in its training."""
    wanted = len(group) if network.any_channels else network.n_chans
    picks = list(group[:wanted])
    if picks != list(range(x.shape[2])):
        x = x[:, :, picks]
    return functional.pad(x, (0, 0, 0, wanted - len(picks))) if len(picks) < wanted else x


@contextmanager
def evaluating(network: Network) -> Iterator[None]:
    """Switch off dropout, batch statistics, gradients and mixed precision."""
    was_training, device = network.training, next(network.parameters()).device
    try:
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            network.eval()
            yield
    finally:
        network.train(was_training)
