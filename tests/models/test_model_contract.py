"""What every network in configs/model must do."""

import json
import sys
from pathlib import Path

import hydra
import mne
import numpy as np
import pytest
import torch
from helpers import MODELS, read_json

from hypnotorch import HypnotorchError, models
from hypnotorch.networks.inference import predict_night

SIZES = {"n_chans": 2, "sfreq": 100, "n_times": 3000}


@pytest.fixture(scope="module", params=MODELS)
def build(request):
    with hydra.initialize_config_module("hypnotorch.configs", version_base="1.3"):
        config = hydra.compose("train", [f"model={request.param}"]).model.net
    smaller = {"lstm_size": 16} if "lstm_size" in config else {}
    if request.param == "sleepyco":
        smaller = {"filters": [4, 4, 8, 8, 8], "width": 16, "n_layers": 1, "past": 2}
    return hydra.utils.instantiate(config, _convert_="all", _partial_=True, **smaller)


@pytest.fixture
def network(build):
    torch.manual_seed(0)
    network = build(**SIZES)
    network(torch.randn(2, 2, 2, 3000))  # so that the running statistics are not the initial ones
    return network.eval()


@pytest.mark.parametrize(("n_chans", "sfreq"), [(1, 64), (3, 125), (2, 256)])
def test_any_rate_and_channel_count_works(build, n_chans, sfreq):
    network = build(n_chans=n_chans, n_outputs=4, sfreq=sfreq, input_window_seconds=30)
    assert network(torch.randn(2, n_chans, 30 * sfreq)).shape == (2, 4)
    assert network(torch.randn(1, 3, n_chans, 30 * sfreq)).shape == (1, 3, 4)


def test_sizes_are_inferred(build):
    info = mne.create_info(["C3", "C4"], 100, "eeg")
    for network in (
        build(chs_info=info["chs"], n_times=3000, input_window_seconds=30),
        build(chs_info=info, input_window_seconds=30),
    ):
        assert (network.n_chans, network.sfreq, network.n_times) == (2, 100, 3000)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"n_chans": 2}, "two of sfreq"),
        (SIZES | {"input_window_seconds": 20}, "20 s at 100 Hz.*3000"),
        (SIZES | {"n_chans": 0}, "n_chans is 0"),
    ],
)
def test_missing_or_clashing_sizes_are_refused(build, sizes, cause):
    with pytest.raises(HypnotorchError, match=cause):
        build(**sizes)


def test_input_of_another_shape_is_refused(network):
    with pytest.raises(HypnotorchError, match=r", 3000.*\(4, 2, 2999\)"):
        network(torch.randn(4, 2, 2999))
    if not network.any_channels:
        with pytest.raises(HypnotorchError, match=r"2, 3000.*\(4, 3, 3000\)"):
            network(torch.randn(4, 3, 3000))


def test_a_batch_of_one_trains_every_parameter(network):
    network.train()(torch.randn(1, 2, 3000)).square().sum().backward()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in network.parameters())


def test_a_new_head_keeps_the_features(network):
    x = torch.randn(2, 2, 3000)
    features = network(x, return_features=True)
    assert features.shape == (2, network.n_features)
    network.reset_head(3)
    assert network(x).shape == (2, 3) and network.get_config()["arguments"]["n_outputs"] == 3
    assert torch.equal(network(x, return_features=True), features)


def test_one_recording_never_affects_another(network):
    x = torch.randn(2, 4, 2, 3000)
    torch.testing.assert_close(network(x)[:1], network(x[:1]), atol=1e-5, rtol=1e-4)


def test_the_config_is_plain_data_that_rebuilds_the_network(network):
    config = json.loads(json.dumps(network.get_config()))
    twin = type(network).from_config(config).eval()
    twin.load_state_dict(network.state_dict())
    x = torch.randn(2, 2, 3000)
    assert torch.equal(twin(x), network(x)) and twin.get_config() == config


def test_a_saved_network_reloads_and_can_get_a_new_head(network, monkeypatch):
    network.save_pretrained("saved")
    monkeypatch.setattr(torch, "load", None)
    x = torch.randn(2, 2, 3000)
    assert torch.equal(models.from_pretrained("saved")(x), network(x))
    resized = type(network).from_pretrained(Path("saved"), n_outputs=2)
    assert resized(x).shape == (2, 2)
    assert torch.equal(resized(x, return_features=True), network(x, return_features=True))


@pytest.mark.parametrize("n_epochs", [1, 26, 51])
def test_every_epoch_of_a_night_is_predicted_once(network, n_epochs):
    night = np.random.default_rng(0).standard_normal((n_epochs, 2, 3000), np.float32)
    shares = predict_night(network, night, [[0, 1]])
    assert shares.shape == (n_epochs, 5)
    size = network.inference_windows.epochs
    tail = torch.from_numpy(night[(n_epochs - 1) // size * size :])
    checked = len(tail)
    if network.inference_windows.step:  # Only the night's last epoch lies in one sequence alone.
        tail, checked = torch.from_numpy(night[-size:]), 1
    with torch.no_grad():
        expected = network(tail[None])[0].softmax(-1)
    torch.testing.assert_close(shares[-checked:], expected[-checked:], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"network": {"name": "this.Zen", "arguments": {}}}, "no network 'this.Zen'"),
        (
            {"network": {"name": "CustomNetwork", "arguments": {"class": "this.Zen"}}},
            "network='this.Zen'",
        ),
        ({"network": {"name": "SleepStager", "arguments": SIZES | {"n_chans": 3}}}, "damaged"),
    ],
)
def test_a_changed_config_is_refused_and_imports_nothing(change, cause):
    models.SleepStager(**SIZES).save_pretrained("saved")
    Path("saved/config.json").write_text(json.dumps(read_json("saved/config.json") | change))
    with pytest.raises(HypnotorchError, match=cause):
        models.from_pretrained("saved")
    assert "this" not in sys.modules
