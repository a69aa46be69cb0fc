"""Sinc-ShallowNet's fast path: all that comes before the activation is one convolution."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from hypnotorch.networks import fast


def fold_filter_bank(
    x: Tensor, filters: Tensor, band_norm: fast.Norm, spatial: nn.Conv2d, norm: fast.Norm
) -> tuple[Tensor, Tensor]:
    """Return the one convolution that is a filter bank, a norm, a depthwise mix and a norm."""
    joint = pooled = None
    if band_norm.training or norm.training:
        joint = fast.lag_moments(x, filters.shape[-1])
        # The first norm takes all channels together.
        means, covariance, count = joint
        mean, n_chans = means.mean(0, keepdim=True), len(means)
        within = covariance.diagonal(dim1=0, dim2=2).mean(-1)
        between = (means - mean).T @ (means - mean) / n_chans
        pooled = fast.Moments(mean, (within + between)[None, :, None], count * n_chans)
    filters, shift = fast.fold_norm(
        filters[:, None], filters.new_zeros(len(filters)), band_norm, pooled
    )
    mix = spatial.weight[:, 0]
    copies = len(mix) // len(filters)
    weight = mix * filters.repeat_interleave(copies, dim=0)
    return fast.fold_norm(weight, mix.sum((1, 2)) * shift.repeat_interleave(copies), norm, joint)


def conv_activate_average(
    x: Tensor, weight: Tensor, bias: Tensor, activation: nn.Module, pool: int, stride: int
) -> Tensor:
    """Compute `avg_pool1d(activation(conv1d(x)), pool, stride)`, a few windows at a time.

    The filters must be symmetric: samples that meet the same tap are added first, which halves
    the matrix product.
    """
    half = weight.shape[-1] // 2
    length = x.shape[-1] - 2 * half
    taps = torch.cat([weight[..., :half], weight[..., half, None] / 2], dim=2).flatten(1).T
    mirrored = torch.arange(2 * half, half - 1, -1)
    pooled = []
    for rows in fast.chunks(len(x), len(weight) * length):
        shifted = x[rows].unfold(2, length, 1)  # (windows, channels, taps, samples)
        pairs = shifted.index_select(2, mirrored).add_(shifted[:, :, : half + 1])
        maps = activation(
            torch.baddbmm(bias, pairs.flatten(1, 2).mT, taps.expand(len(pairs), -1, -1))
        )
        # With the filters last in memory, the pool runs on vectors.
        image = maps[:, None].permute(0, 3, 1, 2)
        means = functional.avg_pool2d(image, (1, pool), (1, stride))
        # Flattening in that order makes the gradient come back in it too.
        pooled.append(means.permute(0, 2, 3, 1).flatten(1))
    return torch.cat(pooled).unflatten(1, (-1, len(weight))).mT
