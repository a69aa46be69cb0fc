"""RobustSleepNet's epoch encoder for inference on the CPU.

The plain layers spend half their time outside matrix products. Here frames come first in memory,
so that each step of the GRU stays in the cache; the heads share one product; and tanh goes
through the sigmoid, whose kernel is three times as quick.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


def embed(values: Tensor, live: Tensor, encoder: Any, reducer: Any) -> Tensor:
    """`(epochs, frames, channels, bins)` gives `(epochs, embedding)`."""
    heads, gru = list(encoder.channel_attention.values()), encoder.gru
    reduced = encoder.filter_reduction(values.permute(2, 1, 0, 3))  # channels, frames, epochs
    if len(reduced) == 1:  # Every head gives the one channel, so their weights add up.
        virtual, copies = reduced[0], len(heads)
    else:
        scores = _scores(reduced, heads).masked_fill_(~live.permute(2, 1, 0)[..., None], -1e4)
        shares = scores.softmax(0)[..., None]
        mixed = shares[0] * reduced[0, :, :, None]
        for share, channel in zip(shares[1:], reduced[1:], strict=True):
            mixed.addcmul_(share, channel[:, :, None])
        virtual, copies = mixed.flatten(2), 1

    frames = reducer.reduction.bias.repeat(*virtual.shape[:2], 1)
    onward, backward = reducer.reduction.weight.chunk(2, dim=1)
    steps = range(len(virtual))
    for weights, order, out in zip(
        gru.all_weights, (steps, steps[::-1]), (onward, backward), strict=True
    ):
        from_input, from_state, input_bias, state_bias = weights
        from_input = from_input.unflatten(1, (copies, -1)).sum(1)
        state = virtual.new_zeros(virtual.shape[1], gru.hidden_size)
        for step in order:
            driven = functional.linear(virtual[step], from_input, input_bias)
            state = _gru_step(driven, functional.linear(state, from_state, state_bias), state)
            frames[step].addmm_(state, out.T)
    return (_scores(frames, [reducer.attention]).softmax(0) * frames).sum(0)


def _scores(x: Tensor, heads: list[Any]) -> Tensor:
    """Return each head's scores up to a constant: tanh(a) is 2 sigmoid(2a) - 1."""
    weight = torch.cat([head.context_matrix.weight for head in heads])
    bias = torch.cat([head.context_matrix.bias for head in heads])
    vectors = torch.block_diag(*(head.context_vector.weight for head in heads))
    parts = [
        functional.linear(functional.linear(part, 2 * weight, 2 * bias).sigmoid_(), 2 * vectors)
        for part in x.flatten(0, -2).split(2048)
    ]
    return torch.cat(parts).unflatten(0, x.shape[:-1])


def _gru_step(driven: Tensor, fed_back: Tensor, state: Tensor) -> Tensor:
    gates = 2 * state.shape[1]
    reset, update = (driven[:, :gates] + fed_back[:, :gates]).sigmoid_().chunk(2, dim=1)
    new = torch.addcmul(driven[:, gates:], reset, fed_back[:, gates:])
    return new.mul_(2).sigmoid_().mul_(2).sub_(1).lerp_(state, update)
