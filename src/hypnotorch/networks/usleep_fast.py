"""U-Sleep's fast path, for inference.

oneDNN keeps a kernel for each shape that it has met, and their size grows with the input's: a
whole night leaves hundreds of megabytes behind, and the next night has another length. So long
inputs go through in pieces of one width, which also stay in the cache.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from hypnotorch.networks import fast
from hypnotorch.networks.layers import TimeConv


def block(x: Tensor, conv: TimeConv, activation: nn.Module, norm: nn.Module) -> Tensor:
    """Compute `norm(activation(conv(x)))`, where `norm` is in evaluation mode."""
    # With channels last, the convolution needs no change of layout.
    x = x.contiguous(memory_format=torch.channels_last)
    length, kernel = x.shape[-1], conv.kernel_size[1]
    pieces = fast.chunks(length, len(x) * conv.out_channels)
    if len(pieces) == 1:
        return norm(activation(conv(x)))
    weight = conv.weight.contiguous(memory_format=torch.channels_last)
    result = x.new_empty(len(x), 1, length, conv.out_channels).permute(0, 3, 1, 2)
    for piece in pieces:
        first, stop = piece.start - (kernel - 1) // 2, piece.stop + kernel // 2
        part = x[..., max(first, 0) : stop]
        if first < 0 or stop > length:
            part = functional.pad(part, (max(-first, 0), max(stop - length, 0)))
        y = norm(activation(functional.conv2d(part, weight, conv.bias)))
        result[..., piece] = y[..., : length - piece.start]
    return result
