"""Quicker ways to compute what the plain layers do, for the CPU.

The networks spend their time moving full-rate activations through memory, only to pool them.
These paths pool each cache-sized chunk as soon as it is computed. That needs the batch norm's
statistics beforehand, and since a convolution is linear, they follow from the input's own
means and lagged covariances.

The paths use the plain layers' parameters and update their running statistics, so saved
weights do not depend on the path. HYPNOTORCH_FAST=0 turns them off.
"""

import os
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional

Norm = nn.BatchNorm1d | nn.BatchNorm2d

_CHUNK_VALUES = 1 << 19  # 2 MB of activations, about one cache for each thread
_LANES = 64  # columns that the pooling kernel compares side by side


def applies(x: Tensor) -> bool:
    return (
        x.device.type == "cpu"
        and x.dtype in (torch.float32, torch.float64)
        and not torch.is_autocast_enabled("cpu")
        and not (torch.jit.is_tracing() or torch.compiler.is_compiling())
        and os.environ.get("HYPNOTORCH_FAST") != "0"
    )


def is_increasing(activation: nn.Module) -> bool:
    """Whether `activation` commutes with a max-pool."""
    return isinstance(activation, nn.ReLU | nn.LeakyReLU | nn.ELU | nn.SELU | nn.Tanh | nn.Identity)


def conv_norm_pool(x: Tensor, conv: nn.Conv1d, norm: Norm | None, pool: int) -> Tensor:
    """Compute `max_pool1d(norm(conv(x)), pool)`."""
    x = functional.pad(x, (int(conv.padding[0]),) * 2)
    weight, bias = conv.weight, conv.bias
    assert bias is not None
    if conv.in_channels > 1:  # The signal is pooled once already, so the cost is arithmetic.
        y = _fft_conv(x, weight) + bias[:, None]
        return functional.max_pool1d(y if norm is None else norm(y), pool)
    if norm is not None:
        moments = _lag_moments(x, weight.shape[-1]) if norm.training else None
        weight, bias = _fold_norm(weight, bias, norm, moments)
    band = _banded(weight[:, 0], pool)
    # A frame holds all the samples that one pooled value depends on.
    frames = x[:, 0].unfold(1, band.shape[1], pool)
    pooled = _PooledProduct.apply(band, frames.flatten(0, 1), pool, torch.is_grad_enabled())
    return (pooled + bias[:, None]).unflatten(1, frames.shape[:2]).transpose(0, 1)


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
    assert mean is not None and variance is not None and norm.num_batches_tracked is not None
    if norm.training and moments and moments[2] > 1:
        means, covariance, count = moments
        taps = weight.flatten(1)
        batch_mean = taps @ means.flatten() + bias
        batch_variance = (taps @ covariance.reshape(taps.shape[1], -1) * taps).sum(1).clamp(min=0)
        norm.num_batches_tracked.add_(1)
        rate = 1 / int(norm.num_batches_tracked) if norm.momentum is None else norm.momentum
        mean.lerp_(batch_mean.detach(), rate)
        variance.lerp_(batch_variance.detach() * count / (count - 1), rate)
        mean, variance = batch_mean, batch_variance
    scale = norm.weight * torch.rsqrt(variance + norm.eps)
    return weight * scale[:, None, None], (bias - mean) * scale + norm.bias


def _banded(filters: Tensor, pool: int) -> Tensor:
    """Return (pool × filters, kernel + pool - 1): every filter at each place within a pool."""
    padded = functional.pad(filters, (pool - 1, pool - 1))
    return padded.unfold(1, filters.shape[1] + pool - 1, 1).flip(1).transpose(0, 1).flatten(0, 1)


class _PooledProduct(torch.autograd.Function):
    """`band @ frames.T`, reduced to the maximum over each filter's `pool` places."""

    @staticmethod
    def forward(ctx: Any, band: Tensor, frames: Tensor, pool: int, training: bool) -> Tensor:
        n_filters = len(band) // pool
        result = band.new_empty(n_filters, len(frames))
        step = max(_CHUNK_VALUES // len(band) // _LANES, 1) * _LANES
        winners = []
        for part, target in zip(frames.split(step), result.split(step, dim=1), strict=True):
            y = (band @ part.T).view(pool, -1)
            if training:
                lanes = _LANES if y.shape[1] % _LANES == 0 else n_filters
                # Only the channels-last pool finds the place of a maximum with vector code.
                image = y.view(1, pool, -1, lanes).permute(0, 3, 1, 2)
                best, where = functional.max_pool2d(image, (pool, 1), return_indices=True)
                winners.append(where)
                target.copy_(best.permute(0, 2, 3, 1).reshape(n_filters, -1))
            else:
                target.copy_(y.amax(0).view(n_filters, -1))
        ctx.save_for_backward(band, frames, *winners)
        ctx.pool, ctx.step = pool, step
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        band, frames, *winners = ctx.saved_tensors
        to_band = torch.zeros_like(band)
        to_frames = frames.new_empty(frames.shape) if ctx.needs_input_grad[1] else None
        for index, where in enumerate(winners):
            rows = slice(index * ctx.step, (index + 1) * ctx.step)
            lanes, width = where.shape[1], where.shape[3]
            spread = gradient.new_zeros(ctx.pool * width, lanes)
            spread.scatter_(0, where[0, :, 0].T, gradient[:, rows].reshape(width, lanes))
            spread = spread.view(len(band), -1)
            to_band.addmm_(spread, frames[rows])
            if to_frames is not None:
                torch.mm(spread.T, band, out=to_frames[rows])
        return to_band, to_frames, None, None


def _fft_conv(x: Tensor, weight: Tensor) -> Tensor:
    size = next_fast_len(x.shape[-1], real=True)
    spectra = torch.fft.rfft(x, size).permute(2, 0, 1).contiguous()
    responses = torch.fft.rfft(weight, size).conj().permute(2, 1, 0).contiguous()
    y = torch.fft.irfft((spectra @ responses).permute(1, 2, 0), size)
    return y[..., : x.shape[-1] - weight.shape[-1] + 1]
