"""Sinc-ShallowNet (Borra et al. 2020)."""

from typing import Any, Unpack

import torch
from torch import Tensor, nn
from torch.nn import functional
from typing_extensions import override

from hypnotorch.hypnogram import BANDS
from hypnotorch.networks import fast, sincshallownet_fast
from hypnotorch.networks.layers import BatchNorm, make_activation, make_window, output_length
from hypnotorch.networks.network import Dimensions, InferenceWindows, Network, NetworkPlot


class SincShallowNet(Network):
    """Band-pass filters with learnt cut-offs, a spatial filter for each, and a linear layer.

    The defaults are the paper's, for motor imagery. Frequencies are in Hz, and the kernel
    and the pool in samples. Filter `i` starts as the band from
    `first_freq + i * freq_stride` to `bandwidth` above that.

    Args:
        momentum: Of the batch norms. Keras's 0.99 is 0.01 here.
    """

    model_name = "sincshallownet"
    inference_windows = InferenceWindows(batch=64)

    def __init__(
        self,
        *,
        n_filters: int = 32,
        kernel: int = 33,
        padding: str = "same",
        first_freq: float = 5.0,
        freq_stride: float = 1.0,
        bandwidth: float = 4.0,
        min_freq: float = 1.0,
        depth_multiplier: int = 2,
        pool: int = 55,
        pool_stride: int = 12,
        activation: str = "elu",
        dropout: float = 0.5,
        momentum: float = 0.01,
        **dimensions: Unpack[Dimensions],
    ) -> None:
        super().__init__(**dimensions)
        self._require_positive(
            n_filters=n_filters,
            bandwidth=bandwidth,
            depth_multiplier=depth_multiplier,
            pool=pool,
            pool_stride=pool_stride,
        )
        self._require(kernel > 1 and kernel % 2, f"its kernel of {kernel} taps must be odd")
        self._require(padding in ("same", "valid"), f"padding is '{padding}', not same or valid")
        lows = first_freq + freq_stride * torch.arange(n_filters, dtype=torch.float32)
        self._require(
            0 <= min_freq <= first_freq and freq_stride >= 0 and lows[-1] < self.sfreq / 2,
            f"its bands start from {first_freq:g} to {lows[-1]:g} Hz, but must lie between "
            f"min_freq ({min_freq:g} Hz) and half the sampling rate ({self.sfreq / 2:g} Hz)",
        )
        self.padding = kernel // 2 if padding == "same" else 0
        filtered = output_length(self.n_times, kernel, padding=self.padding)
        length = output_length(filtered, pool, pool_stride)
        self._require(
            length,
            f"{self.n_times} samples leave nothing after a kernel of {kernel} and a pool of {pool}",
        )
        self.kernel, self.min_freq = kernel, min_freq
        self.pool, self.pool_stride = pool, pool_stride
        # Not quite zero, where the absolute value in `bands` would have no gradient.
        self.above_minimum = nn.Parameter((lows - min_freq).clamp(min=1e-3))
        self.widths = nn.Parameter(torch.full((n_filters,), float(bandwidth)))
        n_maps = n_filters * depth_multiplier
        self.band_norm = nn.BatchNorm2d(n_filters, momentum=momentum)
        self.spatial = nn.Conv2d(n_filters, n_maps, (self.n_chans, 1), groups=n_filters, bias=False)
        self.spatial_norm = BatchNorm(n_maps, momentum=momentum)
        self.activation = make_activation(activation)
        self.dropout = nn.Dropout(dropout)
        self.n_features = self.n_embedding = n_maps * length
        self.head = self._new_head()

    def bands(self) -> tuple[Tensor, Tensor]:
        """Return each filter's low and high cut-off in Hz: min_freq ≤ low < high ≤ Nyquist."""
        nyquist, narrowest = self.sfreq / 2, 1e-3
        low = (self.min_freq + self.above_minimum.abs()).clamp(max=nyquist - narrowest)
        return low, (low + self.widths.abs().clamp(min=narrowest)).clamp(max=nyquist)

    def filters(self) -> Tensor:
        """Return `(n_filters, kernel)`: each a difference of two low-pass sincs, windowed."""
        low, high = (edge[:, None] for edge in self.bands())
        like = {"dtype": low.dtype, "device": low.device}
        seconds = (torch.arange(self.kernel, **like) - self.kernel // 2) / self.sfreq  # type: ignore[call-overload]
        taps = high * torch.sinc(2 * high * seconds) - low * torch.sinc(2 * low * seconds)
        taps = taps / (high - low) * make_window("hamming", self.kernel, low)
        return taps / taps.std()

    @override
    def encode(self, x: Tensor) -> Tensor:
        if fast.applies(x, self.band_norm, self.spatial_norm):
            x = functional.pad(x, (self.padding, self.padding))
            weight, bias = sincshallownet_fast.fold_filter_bank(
                x, self.filters(), self.band_norm, self.spatial, self.spatial_norm
            )
            maps = sincshallownet_fast.conv_activate_average(
                x, weight, bias, self.activation, self.pool, self.pool_stride
            )
            return maps.flatten(1)
        bands = functional.conv2d(
            x[:, None], self.filters()[:, None, None], padding=(0, self.padding)
        )
        maps = self.spatial_norm(self.spatial(self.band_norm(bands))[:, :, 0])
        return functional.avg_pool1d(self.activation(maps), self.pool, self.pool_stride).flatten(1)

    @override
    def plots(self) -> list[NetworkPlot]:
        return [NetworkPlot("bands", "Learnt bands", self._draw_bands)]

    def _draw_bands(self, axes: Any) -> None:
        low, high = (edge.detach().cpu().numpy() for edge in self.bands())
        above = axes.get_xaxis_transform()
        for index, (name, (start, stop)) in enumerate(BANDS.items()):
            axes.axvspan(start, stop, color="grey", alpha=0.22 if index % 2 else 0.1, linewidth=0)
            axes.text((start + stop) / 2, 1.01, name, ha="center", transform=above)
        order = low.argsort()
        axes.hlines(range(1, len(low) + 1), low[order], high[order], linewidth=3)
        axes.set(xlabel="Frequency (Hz)", ylabel="Filter", xlim=(0, max(31, high.max() + 1)))

    def _features(self, x: Tensor) -> Tensor:
        return self.dropout(super()._features(x))
