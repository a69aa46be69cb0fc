"""A run that went wrong says so in the terminal, the report and metrics.json."""

import html
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import NARROW, noise, read_json, write_edf

from hypnotorch.evaluation.diagnosis import diagnose
from hypnotorch.evaluation.metrics import NightPrediction
from hypnotorch.io.hypnograms import read_hypnogram

DEEP = ["model=deepsleepnet", *NARROW["deepsleepnet"]]
RUN = ["trainer.max_epochs=1", "hydra.run.dir=run"]


def assert_said(result, text, run="run"):
    assert text in result.err
    assert text in html.unescape(Path(run, "report.html").read_text())
    assert text in " ".join(read_json(f"{run}/metrics.json")["warnings"])


@pytest.mark.slow
def test_a_night_at_300_times_the_gain_is_named_by_every_command(cli, real):
    data = ["data=folder", f"data.root={real / 'made/cohorts/gain'}"]
    result = cli("train", *data, *DEEP, *RUN)
    assert_said(result, "implausible amplitude")
    assert_said(result, "model.preprocessing.normalize=recording")
    assert result.err.count("implausible") == 1
    assert_said(cli("evaluate", "run", *data, "hydra.run.dir=again"), "implausible", "again")
    scaled = cli("prepare", *data, "model=chambon").err
    assert "implausible" in scaled and "normalize=recording" not in scaled


def test_an_unknown_unit_clipping_and_a_dead_channel_are_named(cli):
    signals = {"C3": noise(300).clip(-15, 15), "C4": np.r_[noise(150), np.zeros(15_000)]}
    write_edf("psg/a.edf", signals, unit="")
    Path("psg/a.txt").write_text("W\nN2\n" * 5)
    said = cli("prepare", "data=folder", "data.root=psg", *DEEP, "data.channels=[C3,C4]").err
    for text in ("unit of a is unknown", "'C3' is clipped", "'C4' is flat in 5 scored epochs"):
        assert text in said


@pytest.mark.slow
def test_a_model_that_gives_one_stage_is_named(cli, small):
    result = cli(
        "train",
        *small,
        "model=chambon",
        "model.train.optimizer.lr=1",
        "trainer.max_epochs=3",
        RUN[1],
    )
    assert_said(result, "The model calls 100% of the test epochs")


@pytest.mark.parametrize("shift", [6, -9])
@pytest.mark.slow
def test_a_shifted_hypnogram_is_named_with_its_shift(cli, trained, nights, shift):
    shutil.copytree(nights, "psg")
    stages = read_hypnogram(path := Path("psg/SC4021EC-Hypnogram.edf")).stages
    path.unlink()
    names = np.array(["W", "N1", "N2", "N3", "R"])[np.roll(stages, shift)]
    path.with_suffix(".txt").write_text("\n".join(names))
    result = cli("evaluate", trained, "data=folder", "data.root=psg", RUN[1])
    way = "earlier" if shift > 0 else "later"
    assert_said(result, f"SC4021E0 fits far better {abs(shift)} epochs {way}")
    assert result.err.count("fits far better") == 1


@pytest.mark.slow
def test_a_real_cohort_full_of_gaps_is_not_taken_for_shifted(cli, real, published_weights):
    data = ["data=folder", f"data.root={real / 'wake-and-deep'}"]
    assert "fits far better" not in cli("evaluate", "robustsleepnet-no-sleep-edf", *data).err


def night(subject, right):
    rng = np.random.default_rng(int(subject[1:]))
    expert = np.repeat(rng.integers(5, size=60), 10).astype(np.int8)
    called = np.where(rng.random(600) < right, expert, rng.integers(5, size=600))
    return NightPrediction(subject, subject, 0, expert, np.eye(5, dtype=np.float32)[called])


def test_a_subject_at_chance_among_good_ones_is_named_in_any_split():
    parts = {"train": [night("s1", 0.8), night("s2", 0)], "test": [night("s3", 0.7)]}
    (warning,) = diagnose(parts, trained=True)
    assert warning.startswith("s2 has κ") and "channels" in warning


@pytest.mark.parametrize(("in_training", "advice"), [(0, "has not learnt"), (0.8, "Check that")])
def test_a_model_at_chance_is_told_apart_from_one_that_does_not_transfer(in_training, advice):
    parts = {"train": [night("s1", in_training)], "test": [night("s2", 0)]}
    warning = diagnose(parts, trained=True)[0]
    assert "no better than chance" in warning and advice in warning


@pytest.mark.slow
def test_the_demo_warns_of_nothing(cli):
    assert "Warning" not in cli("train", "experiment=demo", RUN[1]).err
    assert read_json("run/metrics.json")["warnings"] == []
