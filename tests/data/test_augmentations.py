import numpy as np
import pytest
from scipy import signal

from hypnotorch.data import augmentations


@pytest.fixture
def x():
    return np.random.default_rng(0).normal(0, [[1], [10]], (3, 2, 3000)).astype(np.float32)


def applied(name, x, seed=1, **options):
    changed = x.copy()
    getattr(augmentations, name)(**{"probability": 1} | options)(
        changed, np.random.default_rng(seed)
    )
    return changed


def test_a_flip_is_the_negative_and_probability_zero_does_nothing(x):
    assert (applied("SignFlip", x) == -x).all() and (
        applied("SignFlip", x, probability=0) == x
    ).all()


def test_a_gain_is_one_factor_for_each_channel(x):
    factors = np.array([applied("Gain", x, seed, most=3) / x for seed in range(40)])
    assert np.ptp(factors, axis=(1, 3)).max() < 1e-5
    assert 1 / 3 <= factors.min() < 0.5 and 2 < factors.max() <= 3


def test_a_shift_keeps_each_epochs_own_samples(x):
    shifted = applied("TimeShift", x, seconds=2, seed=2)
    lag = signal.correlate(shifted[0, 0], x[0, 0]).argmax() - 2999
    assert 0 < abs(lag) <= 200 and (shifted == np.roll(x, lag, axis=2)).all()


def test_noise_follows_each_channels_size(x):
    assert (applied("Noise", x, share=0.2) - x).std((0, 2)) == pytest.approx([0.2, 2], rel=0.05)


def test_a_band_stop_removes_its_width_and_nothing_else(x):
    frequencies, before = signal.periodogram(x[0, 0], 100)
    after = signal.periodogram(applied("BandStop", x, width=4)[0, 0], 100)[1]
    gone = (after < 1e-6 * before) & (frequencies > 0)
    assert np.ptp(frequencies[gone]) == pytest.approx(4, abs=0.1)
    np.testing.assert_allclose(after[~gone][1:], before[~gone][1:], rtol=1e-2)
