"""Training and scoring load a night in one way."""

import datetime
import itertools
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from helpers import noise, probabilities, read_csv, read_json, write_discontinuous, write_edf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import hypnotorch
from hypnotorch import HypnotorchError, SleepDataModule
from hypnotorch.channels.matching import channel_kind
from hypnotorch.io.recordings import open_recording

LABEL = "EEG C4-M1"
STAGES = ["W", "N1", "N2", "N3", "R"]
numbers = itertools.count()


@pytest.fixture(scope="module")
def models(home):
    """Untrained models by their epoch's length: one reads epochs alone, and one sequences."""
    folders = {}
    for seconds, name in ((30, "robustsleepnet"), (10, "chambon")):
        folder = home / f"one-night-{seconds}"
        write_edf(folder / "a.edf", {LABEL: noise(1500)})
        (folder / "a.txt").write_text("\n".join(STAGES * 10))
        keys = [
            f"data.root={folder}",
            f"data.cache_dir={home}/cache",
            "data.split={val:[],test:[]}",
        ]
        module, _ = hypnotorch.build(
            f"model={name}", "data=folder", f"data.epoch_seconds={seconds}", *keys
        )
        module.network.save_pretrained(folder / "model")
        folders[seconds] = folder / "model"
    return folders


@pytest.mark.slow
@settings(max_examples=25, phases=[Phase.generate])
@given(
    seconds=st.sampled_from([30, 10]),
    gap=st.sampled_from([0, 45, 120]),
    flat=st.booleans(),
    first=st.sampled_from([0, 17, 90]),
    runs=st.lists(st.sampled_from([*STAGES, "?"]), min_size=2, max_size=6),
    in_bed=st.booleans(),
    margin=st.sampled_from([None, 0.5]),
)
def test_evaluate_and_score_see_the_same_night(
    cli, models, seconds, gap, flat, first, runs, in_bed, margin
):
    folder = Path(f"nights{next(numbers)}")
    signal = noise(1200) * np.repeat(np.random.default_rng(0).uniform(0.3, 3, 120), 1000)
    signal[24_000:30_000] *= not flat
    onsets = [30 * i + gap * (i > 12) for i in range(40)]
    night = write_discontinuous(folder / "a-PSG.edf", signal, onsets)
    stages = np.repeat(["W", "N2", *runs], 3)
    events = [(first + 30 * i, 30, f"Sleep stage {stage}") for i, stage in enumerate(stages)]
    marks = [(first + 30, None, "Lights off"), (first + 330, None, "Lights on")]
    expert = write_edf(folder / "a-Hypnogram.edf", {}, annotations=events + marks)

    keys = [f"data.in_bed={in_bed}", f"data.wake_margin_minutes={margin or 'null'}"]
    run, model = folder.with_suffix(".run"), models[seconds]
    cli("evaluate", model, "data=folder", f"data.root={folder}", *keys, f"hydra.run.dir={run}")
    scored = hypnotorch.score(
        night, model, hypnogram=expert, in_bed=in_bed, wake_margin_minutes=margin
    )
    scored.save(run / "scored")

    def compared(path):
        return [row for row in read_csv(path) if row["expert"] in STAGES and row["stage"] in STAGES]

    ours, theirs = compared(run / "scored/a-PSG.csv"), compared(run / "predictions.csv")
    assert [(float(row["onset"]), row["expert"]) for row in ours] == [
        (float(row["onset"]), row["expert"]) for row in theirs
    ]
    np.testing.assert_allclose(probabilities(ours), probabilities(theirs), atol=1e-5)
    summary, metrics = read_json(run / "scored/a-PSG.json"), read_json(run / "metrics.json")
    assert summary["agreement"]["n_epochs"] == metrics["test"]["n_epochs"] == len(ours) > 0
    assert summary["agreement"]["kappa"] == pytest.approx(metrics["test"]["kappa"])
    assert summary["compared_epochs"] == metrics["compared_epochs"]


def kinds(path):
    return {channel.label: channel_kind(channel) for channel in open_recording(path).channels}


@pytest.mark.parametrize(
    "label",
    ["O2 Flow", "O2 Sat", "O2Sat", "O2_sat", "T1 Temp", "T2Temp", "P1 Pressure", "O2 %", "C3 Imp"],
)
def test_a_sensor_that_is_numbered_like_an_electrode_is_never_eeg(models, label):
    eeg = noise(300)
    alone = hypnotorch.score(write_edf("a.edf", {LABEL: eeg}), models[30])
    path = write_edf("b.edf", {LABEL: eeg, label: noise(300, seed=1)})
    assert kinds(path) == {LABEL: "eeg", label: "other"}
    np.testing.assert_array_equal(
        hypnotorch.score(path, models[30]).probabilities, alone.probabilities
    )


@pytest.mark.parametrize(
    ("unit", "kind"),
    [("%", "other"), ("cmH2O", "other"), ("degC", "other"), ("uV", "eeg"), ("mV", "eeg")],
)
def test_a_unit_can_say_that_a_label_is_no_eeg(unit, kind):
    assert kinds(write_edf("a.edf", {"O2": noise(60)}, unit=unit)) == {"O2": kind}


@pytest.mark.parametrize(
    "label", ["O2", "O2-M1", "EEG O2-A1", "T3 temporal", "P3 posterior", "EEG(sec)", "PSG_O2"]
)
def test_electrodes_stay_eeg(label):
    assert kinds(write_edf("a.edf", {label: noise(60)})) == {label: "eeg"}


def test_no_real_header_gives_another_signal_as_eeg(real):
    found = {}
    for path in [*real.rglob("*.edf"), *real.rglob("*.bdf"), *real.rglob("*.rec")]:
        try:
            found |= kinds(path)
        except HypnotorchError:  # scorings, and files that are damaged on purpose
            continue
    sites = {name.lower() for name in mne.channels.make_standard_montage("standard_1005").ch_names}

    def names_eeg(label):
        words = "".join(c if c.isalnum() else " " for c in label.lower()).split()
        return "eeg" in label.lower() or words[0] in sites or words[0][:2] in sites

    eeg = [label for label, kind in found.items() if kind == "eeg"]
    assert len(eeg) > 50 and len(found) > len(eeg) + 50
    assert [label for label in eeg if not names_eeg(label)] == []


def raw_of(signals, types, **info):
    raw = mne.io.RawArray(
        np.array(list(signals.values())) * 1e-6,
        mne.create_info(list(signals), 100, types),
        verbose="error",
    )
    with raw.info._unlock():
        raw.info.update(info)
    return raw


def test_lights_follow_the_local_clock_of_an_mne_recording(models):
    start = datetime.datetime(2021, 6, 1, 20, 30, tzinfo=datetime.UTC)  # 22:30 +0200
    raw = raw_of({LABEL: noise(3600)}, "eeg", meas_date=start, utc_offset="+0200")
    scored = hypnotorch.score(raw, models[30], lights_off="23:00")
    assert scored.statistics["time_in_bed_minutes"] == 30


def test_misc_mastoids_are_subtracted_in_their_own_size(models):
    signals = {"C4": noise(300), "M1": noise(300, seed=1)}
    typed, misc = (
        hypnotorch.score(raw_of(signals, ["eeg", kind]), models[10], channels=["C4-M1"])
        for kind in ("eeg", "misc")
    )
    np.testing.assert_allclose(misc.probabilities, typed.probabilities, atol=1e-5)


def test_a_manifests_lights_keep_their_date():
    write_edf("nights/a.edf", {LABEL: noise(26 * 3600, 20)}, 20, record=30)  # from 23:00 on the 4th
    Path("nights/a.txt").write_text("N2\n" * 26 * 120)
    Path("m.csv").write_text(
        "recording,lights_off,lights_on\na.edf,2021-03-05 23:30,2021-03-06 00:30\n"
    )
    (night,) = SleepDataModule("nights", manifest="m.csv", in_bed=True, val=[], test=[]).nights
    assert (night.windows.origin, len(night.stages)) == (24.5 * 3600, 120)


def test_a_tilde_is_the_home_folder(models, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "me"))
    write_edf("me/a.edf", {LABEL: noise(150)})
    Path("me/a.txt").write_text("\n".join(STAGES))
    hypnotorch.score("~/a.edf", models[10], hypnogram="~/a.txt", exclude=None).save("~/out")
    assert read_json("me/out/a.json")["agreement"]["n_epochs"] == 15 and not Path("~").exists()


@pytest.mark.parametrize(
    "given", [{"channels": 3}, {"sfreq": "fast"}, {"stage_map": [1]}, {"hypnogram": [5]}]
)
def test_an_argument_of_the_wrong_type_is_named(models, given):
    with pytest.raises(HypnotorchError, match=next(iter(given))):
        hypnotorch.score(write_edf("a.edf", {LABEL: noise(60)}), models[10], **given)


def test_a_store_of_a_newer_format_is_left_alone():
    write_edf("nights/a.edf", {LABEL: noise(150)})
    Path("nights/a.txt").write_text("\n".join(STAGES))
    SleepDataModule("nights", val=[], test=[]).prepare_data()
    (path,) = Path().rglob("*.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    content = path.read_bytes()
    with pytest.raises(HypnotorchError, match="Upgrade") as caught:
        SleepDataModule("nights", val=[], test=[]).prepare_data()
    assert path.read_bytes() == content and "damaged" not in str(caught.value)


def test_eeg_under_mains_hum_that_the_model_does_not_read_raises_no_alarm(models, nights):
    eeg = open_recording(nights / "SC4001E0-PSG.edf").read(0, 0, 120_000)
    eeg = mne.filter.resample(eeg.astype(float), 2, verbose="error")
    hum = 300 * np.sin(2 * np.pi * 50 * np.arange(len(eeg)) / 200)

    def alarms(signal):
        scored = hypnotorch.score(write_edf("a.edf", {LABEL: signal}, 200), models[30])
        return [warning for warning in scored.warnings if "No lead looks like EEG" in warning]

    assert not alarms(eeg + hum) and alarms(noise(1200, 200) + hum)
