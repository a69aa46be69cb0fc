"""Quicker ways to compute what the plain layers do, for the CPU.

The networks spend their time moving full-rate activations through memory, only to pool them.
These paths pool each cache-sized chunk as soon as it is computed. That needs the batch norm's
statistics beforehand, and since a convolution is linear, they follow from the input's own
means and lagged covariances.

The paths use the plain layers' parameters and update their running statistics, so saved
weights do not depend on the path. HYPNOTORCH_FAST=0 turns them off.
"""

import math
import os
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional

Norm = nn.BatchNorm1d | nn.BatchNorm2d

_ROWS = 256
_LANES = 16  # float32 values in the widest vector register
_CHUNK_VALUES = 1 << 19  # 2 MB of activations, about one cache for each thread


def applies(x: Tensor) -> bool:
    return (
        x.device.type == "cpu"
        and x.dtype in (torch.float32, torch.float64)
        and not torch.is_autocast_enabled("cpu")
        and not (torch.jit.is_tracing() or torch.compiler.is_compiling())
        and os.environ.get("HYPNOTORCH_FAST") != "0"
    )


def channels_last(x: Tensor) -> Tensor:
    """Spare the convolution kernels a change of layout, and its padding to 16 channels."""
    return x.contiguous(memory_format=torch.channels_last) if applies(x) else x


def is_increasing(activation: nn.Module) -> bool:
    """Whether `activation` commutes with a max-pool."""
    return isinstance(activation, nn.ReLU | nn.LeakyReLU | nn.ELU | nn.SELU | nn.Tanh | nn.Identity)


def is_narrow(x: Tensor) -> bool:
    """Whether `x` has its channels last, and too few of them to fill whole vectors."""
    last = x.ndim == 4 and x.is_contiguous(memory_format=torch.channels_last)
    return last and x.shape[1] % _LANES != 0 and x.shape[-1] >= 1024 and applies(x)


def narrow_norm(x: Tensor, norm: Norm) -> Tensor:
    """Compute a training-mode `norm(x)` with several samples side by side in each vector."""
    samples = x.permute(0, 2, 3, 1)
    n_chans = samples.shape[-1]
    count = samples.numel() // n_chans
    wide = samples.reshape(-1, math.gcd(count, _LANES) * n_chans)
    y, mean, variance = _SideBySideNorm.apply(wide, norm.weight, norm.bias, norm.eps)
    _track(norm, mean, variance, count)
    return y.view(samples.shape).permute(0, 3, 1, 2)


def conv_norm_pool(x: Tensor, conv: nn.Conv1d, norm: Norm | None, pool: int) -> Tensor:
    """Compute `max_pool1d(norm(conv(x)), pool)`."""
    if padding := int(conv.padding[0]):
        x = functional.pad(x, (padding, padding))
    weight, bias = conv.weight, conv.bias
    assert bias is not None
    if conv.in_channels > 1:  # The signal is pooled once already, so the cost is arithmetic.
        y = _fft_conv(x, weight) + bias[:, None]
        return functional.max_pool1d(y if norm is None else norm(y), pool)
    if norm is not None:
        moments = _lag_moments(x, weight.shape[-1]) if norm.training else None
        weight, bias = _fold_norm(weight, bias, norm, moments)
    band = _banded(weight[:, 0], pool)
    pooled = _PooledProduct.apply(band, x[:, 0], pool, torch.is_grad_enabled())
    return pooled + bias[:, None]


def in_chunks(layers: nn.Module, x: Tensor) -> Tensor:
    """Compute `layers(x)`. Without batch statistics, rows are independent and can stay in cache."""
    if layers.training or not applies(x):
        return layers(x)
    return torch.cat([layers(part) for part in x.split(_ROWS)])


def mix_channels(x: Tensor, conv: nn.Conv1d) -> Tensor:
    """Compute a pointwise `conv(x)`, for which the general kernel is slow on so few channels."""
    assert conv.bias is not None
    return torch.baddbmm(conv.bias[:, None], conv.weight[:, :, 0].expand(len(x), -1, -1), x)


def fold_filter_bank(
    x: Tensor, filters: Tensor, padding: int, band_norm: Norm, spatial: nn.Conv2d, norm: Norm
) -> tuple[Tensor, Tensor]:
    """Return the one convolution that is a filter bank, a norm, a depthwise mix and a norm."""
    joint = pooled = None
    if band_norm.training or norm.training:
        joint = _lag_moments(functional.pad(x, (padding, padding)), filters.shape[-1])
        # The first norm takes all channels together.
        means, covariance, count = joint
        mean, n_chans = means.mean(0, keepdim=True), len(means)
        within = covariance.diagonal(dim1=0, dim2=2).mean(-1)
        between = (means - mean).T @ (means - mean) / n_chans
        pooled = mean, (within + between)[None, :, None], count * n_chans
    filters, shift = _fold_norm(
        filters[:, None], filters.new_zeros(len(filters)), band_norm, pooled
    )
    mix = spatial.weight[:, 0]
    copies = len(mix) // len(filters)
    weight = mix * filters.repeat_interleave(copies, dim=0)
    return _fold_norm(weight, mix.sum((1, 2)) * shift.repeat_interleave(copies), norm, joint)


def conv_activate_average(
    x: Tensor, weight: Tensor, bias: Tensor, padding: int, act: nn.Module, pool: int, stride: int
) -> Tensor:
    """Compute `avg_pool1d(act(conv1d(x)), pool, stride)`, a few windows at a time."""
    step = max(_CHUNK_VALUES // (len(weight) * x.shape[-1]), 1)
    # With the filters last in memory, the pool runs on vectors.
    weight = weight[:, :, None].contiguous(memory_format=torch.channels_last)
    pooled = [
        functional.avg_pool2d(
            act(functional.conv2d(part[:, :, None], weight, bias, padding=(0, padding))),
            (1, pool),
            (1, stride),
        )
        for part in x.split(step)
    ]
    return torch.cat(pooled)[:, :, 0]


Moments = tuple[Tensor, Tensor, int]


def _lag_moments(x: Tensor, kernel: int) -> Moments:
    """Return the means (C, K) and covariances (C, K, C, K) of all stretches of K samples.

    The third item is the number of stretches. Blocks of K samples are multiplied with
    themselves and with the next block, and sums along the diagonals give the lags.
    """
    n_rows, n_chans, length = x.shape
    count = n_rows * (length - kernel + 1)
    level = x.detach().mean((0, 2), keepdim=True)  # Centring keeps float32 accurate.
    x = x - level
    # At least a block of zeros after each row keeps the rows from meeting.
    blocks = functional.pad(x, (0, kernel + -length % kernel)).unflatten(2, (-1, kernel))
    blocks = blocks.transpose(1, 2).reshape(-1, n_chans * kernel)
    shape = (n_chans, kernel, n_chans, kernel)
    same, onward = (blocks.T @ blocks).view(shape), (blocks[:-1].T @ blocks[1:]).view(shape)
    taps = torch.arange(kernel)
    products = torch.cat([same, onward], dim=3).permute(0, 2, 1, 3)
    by_lag = products[:, :, taps[:, None], taps[:, None] + taps].sum(2)
    both_ways = torch.cat([by_lag.transpose(0, 1)[..., 1:].flip(2), by_lag], dim=2)
    second = both_ways[:, :, taps - taps[:, None] + kernel - 1].transpose(1, 2)
    first = x.sum((0, 2))[:, None].expand(-1, kernel)
    # Those sums take in stretches that hang over either end of a row: take them out.
    reach = kernel - 1
    if reach:
        ends = [
            functional.pad(x[..., :reach], (reach, 0)),
            functional.pad(x[..., -reach:], (0, reach)),
        ]
        excess = _overhang_moments(torch.cat(ends), kernel)
        first, second = first - excess[0], second - excess[1]
    mean = first / count
    return mean + level[0], second / count - mean[:, :, None, None] * mean, count


def _overhang_moments(ends: Tensor, kernel: int) -> tuple[Tensor, Tensor]:
    """Return the sums and sums of products over every stretch of `kernel` samples in `ends`."""
    n_chans, size = ends.shape[1:]
    flat = ends.flatten(1)
    gram = (flat.T @ flat).view(n_chans, size, n_chans, size)
    n_stretches = size - kernel + 1
    second = sum(gram[:, i : i + kernel, :, i : i + kernel] for i in range(n_stretches))
    return ends.sum(0).unfold(1, kernel, 1).sum(1), torch.as_tensor(second)


def _fold_norm(
    weight: Tensor, bias: Tensor, norm: Norm, moments: Moments | None
) -> tuple[Tensor, Tensor]:
    """Return the weight and bias of a convolution followed by `norm`."""
    mean, variance = norm.running_mean, norm.running_var
    assert mean is not None and variance is not None
    if norm.training and moments and moments[2] > 1:
        means, covariance, count = moments
        taps = weight.flatten(1)
        mean = taps @ means.flatten() + bias
        variance = (taps @ covariance.reshape(taps.shape[1], -1) * taps).sum(1).clamp(min=0)
        _track(norm, mean, variance, count)
    scale = norm.weight * torch.rsqrt(variance + norm.eps)
    return weight * scale[:, None, None], (bias - mean) * scale + norm.bias


@torch.no_grad()
def _track(norm: Any, mean: Tensor, variance: Tensor, count: int) -> None:
    """Update the running statistics as the plain layer would."""
    norm.num_batches_tracked += 1
    rate = 1 / int(norm.num_batches_tracked) if norm.momentum is None else norm.momentum
    norm.running_mean.lerp_(mean, rate)
    norm.running_var.lerp_(variance * count / (count - 1), rate)


class _SideBySideNorm(torch.autograd.Function):
    """Batch norm on rows that hold the channels of several samples, one after another."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, eps: float
    ) -> tuple[Tensor, ...]:
        means, variances = (
            v.view(-1, len(weight)) for v in torch.batch_norm_update_stats(x, None, None, 0)
        )
        mean, variance = means.mean(0), variances.mean(0) + means.var(0, correction=0)
        scale, copies = weight * torch.rsqrt(variance + eps), len(means)
        ctx.save_for_backward(x, scale, mean, torch.rsqrt(variance + eps))
        ctx.mark_non_differentiable(mean, variance)
        return (
            torch.addcmul((bias - mean * scale).repeat(copies), x, scale.repeat(copies)),
            mean,
            variance,
        )

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        x, scale, mean, inverse = ctx.saved_tensors
        copies, count = x.shape[1] // len(mean), x.numel() // len(mean)
        sums = torch.ops.aten.native_batch_norm_backward(
            gradient,
            x,
            scale.repeat(copies),
            None,
            None,
            mean.repeat(copies),
            inverse.repeat(copies),
            True,
            0,
            [False, True, True],
        )
        to_weight, to_bias = (total.view(copies, -1).sum(0) for total in sums[1:])
        slope = -scale * inverse * to_weight / count
        shift = -scale * to_bias / count - slope * mean
        to_x = torch.addcmul(shift.repeat(copies), x, slope.repeat(copies))
        return to_x.addcmul_(gradient, scale.repeat(copies)), to_weight, to_bias, None


def _banded(filters: Tensor, pool: int) -> Tensor:
    """Return (pool × filters, kernel + pool - 1): every filter at each place within a pool."""
    padded = functional.pad(filters, (pool - 1, pool - 1))
    return padded.unfold(1, filters.shape[1] + pool - 1, 1).flip(1).transpose(0, 1).flatten(0, 1)


class _PooledProduct(torch.autograd.Function):
    """Convolve and max-pool `(rows, samples)` into `(rows, filters, pools)`.

    A frame holds the samples that one pooled value depends on, so `band @ frame` gives all its
    candidates. Only the winner has a gradient, which makes the backward pass two sparse sums.
    """

    @staticmethod
    def forward(ctx: Any, band: Tensor, x: Tensor, pool: int, training: bool) -> Tensor:
        frames = x.unfold(1, band.shape[1], pool)
        n_filters, n_pools = len(band) // pool, frames.shape[1]
        result = band.new_empty(len(x), n_filters, n_pools)
        places = torch.empty(n_filters, len(x) * training, n_pools, dtype=torch.int32)
        step = max(_CHUNK_VALUES // (len(band) * n_pools), 1)
        for rows in (slice(first, first + step) for first in range(0, len(x), step)):
            y = (band @ frames[rows].flatten(0, 1).T).view(pool, -1)
            if training:
                # Only the channels-last pool finds the place of a maximum with vector code.
                image = y.view(1, pool, n_filters, -1).permute(0, 3, 1, 2)
                best, where = functional.max_pool2d(image, (pool, 1), return_indices=True)
                best = best[0, :, 0].T
                places[:, rows] = where[0, :, 0].T.view(n_filters, -1, n_pools)
            else:
                best = y.amax(0)
            result[rows] = best.view(n_filters, -1, n_pools).transpose(0, 1)
        ctx.save_for_backward(band, x, places)  # `places` are the winners' rows in `band`.
        ctx.pool = pool
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        band, x, places = ctx.saved_tensors
        pool, n_pools = ctx.pool, places.shape[2]
        frames = x.unfold(1, band.shape[1], pool)
        wide_band = functional.pad(band, (0, -band.shape[1] % pool))
        n_spanned = wide_band.shape[1] // pool
        to_band = torch.zeros_like(band)
        to_x = x.new_zeros(len(x), n_pools + n_spanned, pool)
        step = max(_CHUNK_VALUES // (band.shape[1] * n_pools), 1)
        for rows in (slice(first, first + step) for first in range(0, len(x), step)):
            winners = places[:, rows].flatten(1)
            weights = gradient[rows].transpose(0, 1).flatten(1)
            to_band += _sum_by_winner(frames[rows].flatten(0, 1), winners, weights, len(band))
            if ctx.needs_input_grad[1]:
                to_frames = functional.embedding_bag(
                    winners.T, wide_band, per_sample_weights=weights.T, mode="sum"
                ).view(-1, n_pools, n_spanned, pool)
                for shift in range(n_spanned):  # Frames overlap, so their gradients add up.
                    to_x[rows, shift : shift + n_pools] += to_frames[:, :, shift]
        return to_band, to_x.flatten(1)[:, : x.shape[1]], None, None


def _sum_by_winner(frames: Tensor, winners: Tensor, weights: Tensor, n_rows: int) -> Tensor:
    """For each row of the band, sum the weighted frames in which it won."""
    keys = winners.numpy().astype(np.min_scalar_type(n_rows)).ravel()
    order = torch.from_numpy(np.argsort(keys, kind="stable"))  # a radix sort, for small integers
    counts = torch.bincount(winners.flatten(), minlength=n_rows)
    frame_of = torch.arange(len(frames)).repeat(len(winners))
    return functional.embedding_bag(
        frame_of.index_select(0, order),
        frames,
        counts.cumsum(0) - counts,
        mode="sum",
        per_sample_weights=weights.flatten().index_select(0, order),
    )


def _fft_conv(x: Tensor, weight: Tensor) -> Tensor:
    size = next_fast_len(x.shape[-1], real=True)
    spectra = torch.fft.rfft(x, size).permute(2, 0, 1).contiguous()
    responses = torch.fft.rfft(weight, size).conj().permute(2, 1, 0).contiguous()
    y = torch.fft.irfft((spectra @ responses).permute(1, 2, 0), size)
    return y[..., : x.shape[-1] - weight.shape[-1] + 1]
