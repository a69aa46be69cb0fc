import mne
import numpy as np
import pytest
from helpers import noise, write_discontinuous, write_edf
from scipy import signal, stats
from sklearn.preprocessing import robust_scale

from hypnotorch import HypnotorchError
from hypnotorch.channels.matching import select
from hypnotorch.data.sources.simulator import simulate_night
from hypnotorch.io.recordings import open_recording
from hypnotorch.preprocessing import Preprocessing, preprocess

CHANNELS = ["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"]


def prepare(path, names=None, origin=0, n_epochs=None, **steps):
    recording = open_recording(path)
    found = select(recording, names or [c.label for c in recording.channels])
    return preprocess(
        recording,
        found,
        Preprocessing(**{"normalize": None, "scale_emg": False} | steps),
        origin,
        n_epochs or int(recording.span // 30),
    )


@pytest.fixture
def onset(real):
    path = real / "sleep-onset/SC4001E0-PSG.edf"
    return path, mne.io.read_raw_edf(path, verbose="error").get_data()[0] * 1e6


@pytest.mark.parametrize("band", [(None, 30), (0.5, 30), (0.3, None)])
def test_filtering_agrees_with_mne(onset, band):
    path, raw = onset
    expected = mne.filter.filter_data(raw, 100, *band, verbose="error")
    np.testing.assert_allclose(
        prepare(path, l_freq=band[0], h_freq=band[1]).windows.ravel(), expected, atol=1e-3
    )


def test_resampling_agrees_with_scipy(onset):
    path, raw = onset
    expected = signal.resample_poly(raw, 32, 25, padtype="mean")
    np.testing.assert_allclose(prepare(path, sfreq=128).windows.ravel(), expected, atol=1e-3)


def test_scaling_agrees_with_scipy_and_scikit_learn(onset):
    path, raw = onset
    z_scores = stats.zscore(raw.reshape(-1, 3000), axis=1)
    np.testing.assert_allclose(prepare(path, normalize="epoch").windows[:, 0], z_scores, atol=1e-4)
    scaled = prepare(path, normalize="recording", clip_iqr=2).windows.ravel()
    np.testing.assert_allclose(scaled, robust_scale(raw).clip(-2, 2), atol=1e-4)


def test_reading_a_span_equals_cutting_the_whole(onset):
    steps = {"sfreq": 128, "l_freq": 0.5, "h_freq": 30}
    span = prepare(onset[0], origin=600, n_epochs=5, **steps).windows
    np.testing.assert_allclose(span, prepare(onset[0], **steps).windows[20:25], atol=0.01)


def test_each_channel_is_read_at_its_own_rate(real):
    path = real / "edf/pyedflib/test_generator_datarec_generator_2.bdf"
    windows = prepare(path, ["sine 2.5Hz", "ramp 3.5Hz", "pink noise"]).windows[0]
    peaks = np.abs(np.fft.rfft(windows[:2]))[:, 1:].argmax(axis=1) + 1
    assert (peaks / 30).tolist() == [2.5, 3.5]


def test_nothing_is_filtered_across_a_gap():
    before, after = noise(60), noise(60, seed=1) + 500
    path = write_discontinuous("a.edf", np.append(before, after), [0, 30, 120, 150])
    result = prepare(path, l_freq=0.5, h_freq=30)
    assert result.recorded.tolist() == [True, True, False, False, True, True]
    assert not result.windows[2:4].any()
    for part, raw in ((slice(0, 2), before), (slice(4, 6), after)):
        expected = mne.filter.filter_data(raw, 100, 0.5, 30, verbose="error")
        np.testing.assert_allclose(result.windows[part].ravel(), expected, atol=0.05)


@pytest.mark.parametrize("normalize", ["epoch", "recording", None])
def test_a_flat_epoch_is_zero_and_not_nan(normalize):
    raw = noise(90)
    raw[3000:6000] = 7
    result = prepare(write_edf("a.edf", {"EEG": raw}), h_freq=30, normalize=normalize)
    assert result.flat[:, 0].tolist() == [False, True, False]
    assert np.isfinite(result.windows).all() and not result.windows[1].any()


@pytest.mark.parametrize(
    "resample", [lambda x: signal.resample_poly(x, 2, 1), lambda x: signal.resample(x, 2 * len(x))]
)
def test_flat_epochs_stay_flat_in_a_resampled_copy(real, resample):
    path = real / "nights/ucddb022-PSG.edf"
    raw = open_recording(path).read(0, 0, 787 * 3840).astype(float)
    copy = write_edf("a.bdf", {"EEG": resample(raw) / 1000}, 256, "mV", record=30)
    assert prepare(path).flat.sum() == 65
    assert (prepare(copy).flat != prepare(path).flat).sum() <= 2  # FFT resampling rings far.


def test_ica_lowers_the_eye_leak_and_keeps_slow_waves_and_the_eog():
    night = simulate_night(240, seed=0, subject=0, night=1)
    path = write_edf(
        "a.edf", dict(zip(CHANNELS, [*(night.brain + night.leak), night.eog], strict=True))
    )
    without, cleaned = (prepare(path, l_freq=0.5, h_freq=30, ica=ica) for ica in (False, True))
    leak = mne.filter.filter_data(night.leak[0], 100, 0.5, 30, verbose="error")
    before, after = (
        result.windows[:, 0].ravel() @ leak / (leak @ leak) for result in (without, cleaned)
    )
    assert before == pytest.approx(1, abs=0.05) and abs(after) < 0.4
    slow = [
        signal.welch(r.windows[night.stages == 3, 0], 100, nperseg=400)[1][:, 2:9].mean()
        for r in (without, cleaned)
    ]
    assert slow[1] / slow[0] > 0.8
    np.testing.assert_array_equal(cleaned.windows[:, 2], without.windows[:, 2])
    assert len(cleaned.removed) == 1


def test_ica_never_removes_every_component():
    eye, other = np.random.default_rng(0).laplace(size=(2, 12_000)) * 20
    path = write_edf("a.edf", dict(zip(CHANNELS, [eye, other, eye + other], strict=True)))
    result = prepare(path, ica=True, ica_threshold=0.1)
    assert len(result.removed) == 1 and result.windows[:, :2].std() > 5


def test_a_cut_off_above_nyquist_is_refused():
    with pytest.raises(HypnotorchError, match="25 Hz"):
        Preprocessing(sfreq=50, h_freq=30)


def test_simulated_stages_have_their_rhythms():
    night = simulate_night(960, seed=0, subject=1, night=1)
    frequencies, power = signal.welch(night.brain[1].reshape(-1, 3000), 100, nperseg=400)

    def by_stage(low, high):
        band = power[:, (frequencies >= low) & (frequencies <= high)].mean(axis=1)
        return [np.median(band[night.stages == stage]) for stage in range(5)]

    assert [np.argmax(by_stage(*band)) for band in ((9, 11), (12.5, 14.5), (0.5, 2))] == [0, 2, 3]
    early, late = np.array_split(night.stages, 2)
    assert (early == 3).sum() > (late == 3).sum() and (early == 4).sum() < (late == 4).sum()
    np.testing.assert_array_equal(night.eog, simulate_night(960, 0, 1, 1).eog)
