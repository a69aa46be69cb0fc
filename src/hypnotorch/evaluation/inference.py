"""The one way from a night's windows to stage probabilities, or to embeddings."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hypnotorch.models import Network
from hypnotorch.models.network import Reading

Groups = Sequence[Sequence[int]]


class NightWindows(Protocol):
    """(epochs, channels, samples): an array, a tensor, or read on demand."""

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

    size = per_epoch * network.n_outputs
    result = _read_night(network, probabilities, size, network.reading, windows, groups)
    return result.reshape(-1, network.n_outputs)


def embed_night(network: Network, windows: NightWindows, groups: Groups) -> Tensor:
    """Return `(epochs, n_embedding)` on the CPU."""
    reading = network.reading if network.embeds_in_context else Reading()
    return _read_night(network, network.embed, network.n_embedding or 0, reading, windows, groups)


def _read_night(
    network: Network,
    forward: Callable[[Tensor], Tensor],
    size: int,
    reading: Reading,
    windows: NightWindows,
    groups: Groups,
) -> Tensor:
    """Return for each epoch the mean of what `forward` gives in every piece and group."""
    epochs = (
        np.flatnonzero(_has_signal(windows)) if reading.skips_blanks else np.arange(len(windows))
    )
    total, votes = torch.zeros(len(windows), size), torch.zeros(len(windows), 1)
    with _evaluating(network) as device:
        for batch in _batches(_pieces(len(epochs), reading), reading.batch):
            rows = np.stack([epochs[piece.read] for piece in batch])
            block = torch.as_tensor(windows[rows[0, 0] : rows[-1, -1] + 1])
            x = block[torch.from_numpy(rows - rows[0, 0])].to(device)
            outputs = [forward(_inputs(x, group, network)).float() for group in groups]
            read, kept = batch[0]
            inner = slice(kept.start - read.start, kept.stop - read.start)
            places = torch.from_numpy(rows[:, inner].ravel())
            total.index_add_(0, places, torch.stack(outputs).mean(0)[:, inner].flatten(0, 1).cpu())
            votes.index_add_(0, places, torch.ones(len(places), 1))
    return total / votes


def _has_signal(windows: NightWindows) -> Tensor:
    blocks = (torch.as_tensor(windows[i : i + 256]) for i in range(0, len(windows), 256))
    return torch.cat([block.flatten(1).any(1).cpu() for block in blocks])


def _pieces(n_epochs: int, reading: Reading) -> Iterator[_Piece]:
    """Without a step the last piece may be short. With one, it ends where the night does."""
    starts = list(range(0, n_epochs, reading.epochs))
    if reading.step and n_epochs > reading.epochs:
        last = n_epochs - reading.epochs
        starts = [*range(0, last, reading.step), last]
    for start in starts:
        stop = min(start + reading.epochs, n_epochs)
        read = slice(max(start - reading.overlap, 0), min(stop + reading.overlap, n_epochs))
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
def _evaluating(network: Network) -> Iterator[torch.device]:
    """Switch off dropout, batch statistics and gradients, and yield the network's device."""
    was_training = network.training
    try:
        with torch.no_grad():
            yield next(network.eval().parameters()).device
    finally:
        network.train(was_training)
