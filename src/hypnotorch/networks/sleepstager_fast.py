"""SleepStager's fast path.

The plain layers spend their time moving full-rate activations through memory, only to pool
them. Here each cache-sized chunk is pooled as soon as it is computed.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hypnotorch.networks import fast


def is_increasing(activation: nn.Module) -> bool:
    """Whether `activation` commutes with a max-pool."""
    return isinstance(activation, nn.ReLU | nn.LeakyReLU | nn.ELU | nn.SELU | nn.Tanh | nn.Identity)


def mix_channels(x: Tensor, conv: nn.Conv1d) -> Tensor:
    """Compute a pointwise `conv(x)`, for which the general kernel is slow on so few channels."""
    assert conv.bias is not None
    return torch.baddbmm(conv.bias[:, None], conv.weight[:, :, 0].expand(len(x), -1, -1), x)


def conv_norm_pool(x: Tensor, conv: nn.Conv1d, norm: fast.Norm | None, pool: int) -> Tensor:
    """Compute `max_pool1d(norm(conv(x)), pool)`."""
    if padding := int(conv.padding[0]):
        x = functional.pad(x, (padding, padding))
    weight, bias = conv.weight, conv.bias
    assert bias is not None
    if conv.in_channels > 1:  # The signal is pooled once already, so the cost is arithmetic.
        y = _fft_conv(x, weight) + bias[:, None]
        return functional.max_pool1d(y if norm is None else norm(y), pool)
    if norm is not None:
        moments = fast.lag_moments(x, weight.shape[-1]) if norm.training else None
        weight, bias = fast.fold_norm(weight, bias, norm, moments)
    band = _banded(weight[:, 0], pool)
    pooled = _PooledProduct.apply(band, x[:, 0], pool, torch.is_grad_enabled())
    return pooled + bias[:, None]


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
        for rows in fast.chunks(len(x), len(band) * n_pools):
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
        for rows in fast.chunks(len(x), band.shape[1] * n_pools):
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
    # An FFT is quick when its size has only small factors.
    size = min(odd * 2 ** math.ceil(math.log2(max(x.shape[-1] / odd, 1))) for odd in (1, 3, 5, 9))
    spectra = torch.fft.rfft(x, size).permute(2, 0, 1).contiguous()
    responses = torch.fft.rfft(weight, size).conj().permute(2, 1, 0).contiguous()
    y = torch.fft.irfft((spectra @ responses).permute(1, 2, 0), size)
    return y[..., : x.shape[-1] - weight.shape[-1] + 1]
