"""SleepTransformer's blocks in training on the CPU, with cheaper dropout.

PyTorch draws 64 random bits for each value, one at a time. This draws 16, in bulk, from a seed
that PyTorch's generator gives, so a run stays repeatable.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_LEVELS = 1 << 16


def dropout_mask(x: Tensor, p: float, where: Tensor | None = None) -> Tensor:
    """Return the factors by which dropout multiplies `x`. They are zero outside `where`."""
    bits = np.random.SFC64(int(torch.randint(1 << 62, ()))).random_raw(-(-x.numel() // 4))
    kept = torch.from_numpy(bits.view(np.uint16)[: x.numel()] >= round(p * _LEVELS)).view(x.shape)
    if where is not None:
        kept &= where
    return kept.view(torch.uint8).to(x.dtype).div_(1 - p)


def train_blocks(blocks: Any, x: Tensor, p: float) -> Tensor:
    """Return what dropout and then these `nn.TransformerEncoderLayer`s give in training."""

    def dropped(values: Tensor, where: Tensor | None = None) -> Tensor:
        return values * dropout_mask(values, p, where)

    x = dropped(x)
    for block in blocks:
        attention = block.self_attn
        projected = functional.linear(x, attention.in_proj_weight, attention.in_proj_bias)
        query, key, value = projected.unflatten(2, (3, attention.num_heads, -1)).permute(
            2, 0, 3, 1, 4
        )
        weights = (query * attention.head_dim**-0.5 @ key.mT).softmax(-1)
        heads = (dropped(weights) @ value).transpose(1, 2).flatten(2)
        x = block.norm1(x + dropped(attention.out_proj(heads)))
        hidden = block.linear1(x)  # One mask stands for its ReLU and its dropout.
        x = block.norm2(x + dropped(block.linear2(dropped(hidden, hidden > 0))))
    return x
