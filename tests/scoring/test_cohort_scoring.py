"""Scoring a folder: going on after a stop, devices, and saying each thing once."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from helpers import noise, read_csv, write_edf

import hypnotorch
from hypnotorch.models import RobustSleepNet
from hypnotorch.networks.inference import predict_night


@pytest.fixture
def score(cli, trained, nights):
    shutil.copytree(nights, "psg", ignore=shutil.ignore_patterns("*Hypnogram*", "SC40[34]*"))

    def run(*flags, fails=False):
        arguments = ["psg", "--model", trained / "model", "--no-report", *flags]
        return cli("score", *arguments, fails=fails)

    return run


def scored_anew(result):
    return [line[:5] for line in result.out.splitlines() if "h of sleep" in line]


def test_skip_existing_does_what_is_missing_or_changed_and_gives_the_whole_summary(score):
    assert scored_anew(score("--skip-existing")) == ["SC400", "SC401", "SC402"]
    whole = read_csv("scored/summary.csv")
    Path("scored/summary.csv").unlink()
    assert scored_anew(score("--skip-existing")) == []
    assert read_csv("scored/summary.csv") == whole

    Path("scored/SC4001E0-PSG.json").unlink()  # as a stop leaves it
    os.utime("psg/SC4021E0-PSG.edf")
    assert scored_anew(score("--skip-existing")) == ["SC400", "SC402"]
    assert read_csv("scored/summary.csv") == whole
    assert len(scored_anew(score("--skip-existing", "--stages", 3))) == 3
    assert len(scored_anew(score("--stages", 3))) == 3


def test_a_warning_that_many_nights_get_is_one_line(score):
    (line,) = [x for x in score("--channels", "Pz-Oz", "Fpz-Cz").err.splitlines() if "place" in x]
    assert "3 nights" in line


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "cuda:99"], "not available"),
        (["--device", "tpu"], "must be cpu"),
        (["--exclude", "T9"], "no recording has"),
        (["--sfreq", "100"], "state their own"),
        (["--reference", "none", "Cz"], "takes one of"),
        (["--join"], "overlap"),
    ],
)
def test_an_option_that_cannot_take_effect_is_refused(score, flags, message):
    assert message in score(*flags, fails=True).err
    assert {path.name for path in Path().glob("scored/*.csv")} <= {"summary.csv"}


def test_an_array_scores_as_its_file_does_and_the_frame_is_the_csv(published_weights):
    values = noise(900, 128).round()
    model = "robustsleepnet-no-mass"
    night = hypnotorch.score(values[None], model, sfreq=128, channels=["C3-M2"], device="cpu")
    stored = hypnotorch.score(write_edf("night.edf", {"C3-M2": values}, 128), model)
    np.testing.assert_allclose(night.probabilities, stored.probabilities, atol=0.01)
    night.save("out", "night")
    pandas.testing.assert_frame_equal(night.to_frame(), pandas.read_csv("out/night.csv"))


def test_each_epoch_is_standardised_over_the_window_centred_on_it():
    """The plain network on just those epochs gives the centre the same embedding."""
    torch.manual_seed(0)
    network = RobustSleepNet(n_chans=2, sfreq=60, n_times=1800, window=9).eval()
    x = torch.randn(30, 2, 1800) * torch.rand(30, 2, 1)
    x[12, 0] = 0
    with torch.no_grad():
        once = network.embed_stretch(x, slice(0, 30))
        for epoch in (0, 3, 12, 15, 29):
            first = max(epoch - 4, 0)
            expected = network.embed(x[None, first : epoch + 5])[0, epoch - first]
            torch.testing.assert_close(once[epoch], expected, atol=1e-4, rtol=0)


def test_a_long_night_is_embedded_in_stretches_without_seams(monkeypatch):
    network = RobustSleepNet(n_chans=1, sfreq=60, n_times=1800, window=9, step=3)
    x = torch.randn(60, 1, 1800) * torch.rand(60, 1, 1)
    whole = predict_night(network, x, [[0]])
    monkeypatch.setattr("hypnotorch.networks.inference._EPOCHS_AT_ONCE", 16)
    torch.testing.assert_close(predict_night(network, x, [[0]]), whole, atol=1e-5, rtol=0)
