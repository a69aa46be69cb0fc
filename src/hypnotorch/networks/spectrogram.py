"""The input of SeqSleepNet and SleepTransformer: an epoch's standardised spectrogram."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from hypnotorch.errors import HypnotorchError
from hypnotorch.networks.layers import power_spectrum

_LAST_BIN = 128
_FLOOR = 1e-20  # of the power, so that the logarithm is finite


class ReadsSpectrograms(nn.Module):
    """Frames of 2 s every second, with each frequency standardised by the training set."""

    mean: Tensor
    deviation: Tensor
    taper: Tensor

    def _set_up_spectrogram(self, n_chans: int, sfreq: float, n_times: int, first_bin: int) -> None:
        self.frame, self.hop = round(2 * sfreq), round(sfreq)
        if not 4 <= self.frame <= n_times:
            raise HypnotorchError(
                f"{type(self).__name__} cannot work: {n_times} samples at {sfreq:g} Hz give no "
                "spectrum of 2 s."
            )
        self.n_fft = 2 ** math.ceil(math.log2(self.frame))
        self.bins = range(first_bin, min(self.n_fft // 2, _LAST_BIN) + 1)
        self.n_bins = len(self.bins)
        taper = torch.hamming_window(self.frame, periodic=False)
        self.register_buffer("taper", taper, persistent=False)
        self.register_buffer("mean", torch.zeros(n_chans * self.n_bins))
        self.register_buffer("deviation", torch.ones(n_chans * self.n_bins))

    def spectrogram(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return decibels as `(batch, frames, channels * bins)`, and where there is any signal."""
        frames = x.to(self.taper.dtype).unfold(2, self.frame, self.hop).transpose(1, 2)
        power = power_spectrum(frames * self.taper, self.n_fft, self.bins)
        live = (power.amax(3, keepdim=True) > _FLOOR).expand_as(power)
        return 10 * power.clamp(min=_FLOOR).log10().flatten(2), live.flatten(2)

    def standardised(self, x: Tensor) -> Tensor:
        """Return the spectrogram in deviations from the training set's mean."""
        decibels, live = self.spectrogram(x)
        # A blank frame counts as an average one, since its logarithm would swamp the rest.
        return (decibels - self.mean) / self.deviation * live

    @torch.no_grad()
    def fit_statistics(self, batches: Iterable[Tensor]) -> None:
        """Measure each frequency's mean and deviation."""
        sums = torch.zeros(3, len(self.mean), dtype=torch.float64)
        for x in batches:
            decibels, live = (t.cpu().double() for t in self.spectrogram(x.to(self.mean.device)))
            sums += torch.stack([live, decibels * live, decibels.square() * live]).sum((1, 2))
        mean, squares = sums[1:] / sums[0].clamp(min=1)
        deviation = (squares - mean.square()).clamp(min=0).sqrt()
        self.mean.copy_(mean)
        self.deviation.copy_(torch.where(deviation > 1e-3, deviation, 1))
