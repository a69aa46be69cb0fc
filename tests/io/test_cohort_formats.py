"""WFDB, HDF5, MATLAB and NPZ."""

import json
from pathlib import Path

import cohort_files as made
import numpy as np
import pytest
import wfdb
from helpers import noise, read_csv
from scipy.io import savemat

from hypnotorch import HypnotorchError, SleepDataModule
from hypnotorch.channels.matching import channel_kind
from hypnotorch.io.hypnograms import read_hypnogram
from hypnotorch.io.hypnograms.table_layouts import stages_of_masks
from hypnotorch.io.recordings import SampleOptions, find_recordings, open_recording, walk


def assert_holds(path, expected, sfreq, atol=1e-3, **options):
    recording = open_recording(Path(path), SampleOptions(**options))
    labels = [channel.label for channel in recording.channels]
    assert set(expected) <= set(labels) and recording.seconds == 300
    for label, values in expected.items():
        assert recording.channels[labels.index(label)].sfreq == sfreq
        np.testing.assert_allclose(
            recording.read(labels.index(label), 777, 9001), values[777:9001], atol=atol
        )
    return {channel.label: channel_kind(channel) for channel in recording.channels}


def test_a_challenge_record_and_its_changes_of_stage():
    values = made.challenge("r")
    kinds = assert_holds("r/tr03-0005.hea", values, 200)
    assert list(kinds.values()) == ["eeg", "eeg", "eog", "emg", "other"]
    assert_holds("r/tr03-0005.mat", values, 200)
    (night,) = SleepDataModule("r", val=[], test=[]).nights
    assert night.stages.tolist() == [-1, 0, 1, 2, 2, 3, 3, 3, 4, 4]


def test_a_negative_gain_in_millivolts_and_a_first_stage_at_sample_1():
    digits = np.random.default_rng(0).integers(-900, 900, (75_000, 2))
    wfdb.wrsamp(
        "a",
        250,
        ["mV"] * 2,
        ["ECG", "EEG (C4-A1)"],
        d_signal=digits,
        fmt=["212"] * 2,
        adc_gain=[500, 6430],
        baseline=[0, 0],
    )
    header = Path("a.hea")
    header.write_text(
        header.read_text()
        .replace(" 6430", " -6430")
        .replace(" 250 75000", " 250/0.033333333(94) 75000 1:05:30 20/7/89")
    )
    assert_holds("a.hea", {"EEG (C4-A1)": digits[:, 1] / -6.43}, 250)
    made.annotate(header, "st", {1: "W", 7500: "1 LA", 15000: "MT", 22500: "4 HA OA", 30000: "2"})
    found = read_hypnogram(Path("a.st"))
    assert (found.origin, found.stages.tolist()) == (0, [0, 1, -1, 3, 2])
    Path("a.st").write_bytes(Path("a.st").read_bytes()[:-14])
    with pytest.raises(HypnotorchError, match=r"a\.st is"):
        read_hypnogram(Path("a.st"))
    Path("a.dat").unlink()
    with pytest.raises(HypnotorchError, match=r"describes a\.dat"):
        open_recording(header)


def test_dreems_hdf5_has_its_ecg_under_emg():
    values = made.dreem("a.h5", [*made.CODES[:-1], -1])
    kinds = assert_holds("a.h5", values, 250)
    assert kinds == {"C3_M2": "eeg", "F3_F4": "eeg", "ECG": "other", "EMG": "emg", "EOG1": "eog"}
    assert read_hypnogram(Path("a.h5")).stages.tolist() == [*made.CODES[:-1], -1]


def test_hdf5_without_a_unit_is_in_volts_by_its_size():
    assert_holds("psg.h5", made.u_time("psg.h5"), 256)


@pytest.mark.parametrize("script", ["deepsleepnet", "tinysleepnet", "attnsleep for shhs"])
def test_an_npz_is_read_without_its_pickled_keys(script, monkeypatch):
    values = made.npz("SC4001E0.npz", script)
    monkeypatch.setattr("pickle.load", None)
    assert_holds("SC4001E0.npz", {"EEG" if "shhs" in script else "EEG Fpz-Cz": values}, 100)
    assert read_hypnogram(Path("SC4001E0.npz")).stages.tolist() == made.CODES


def test_matlab_channels_are_variables_or_the_rows_of_a_matrix():
    values = made.signals(["C3", "EOG"])
    savemat("a.mat", values | {"Fs": 100, "time": np.arange(30_000) / 100})
    assert list(assert_holds("a.mat", values, 100)) == ["C3", "EOG"]
    matrix, labels = np.array(list(values.values())).T, np.array(["C3", "EOG"], object)
    savemat("b.mat", {"night": {"data": matrix, "labels": labels, "srate": 100}})
    assert_holds("b.mat", values, 100)
    savemat("c.mat", values)
    with pytest.raises(HypnotorchError, match="does not say its sampling rate"):
        open_recording(Path("c.mat"))
    assert open_recording(Path("c.mat"), SampleOptions(100)).seconds == 300
    with pytest.raises(HypnotorchError, match="says 100 Hz"):
        open_recording(Path("a.mat"), SampleOptions(200))


def test_scorings_and_other_arrays_in_a_folder_are_no_recordings():
    savemat("stages.mat", {"stages": np.repeat(made.CODES, 3000), "fs": 100})
    savemat("signal.mat", {"C3": noise(300), "fs": 100})
    np.savez("embeddings.npz", embeddings=np.ones((10, 8)))
    made.challenge(".")
    assert [path.name for path in find_recordings(walk(Path()))] == ["signal.mat", "tr03-0005.hea"]


@pytest.mark.parametrize("name", ["a.h5", "a.npz", "a.mat", "a.hea"])
def test_a_damaged_file_gets_one_message(cli, trained, name):
    Path(name).write_bytes(bytes(range(256)) * 9)
    assert name in cli("score", name, "--model", trained, fails=True).err


def test_they_are_scored_and_inspected(cli, trained):
    made.dreem("in/a.h5"), made.npz("in/b.npz"), made.challenge("in")
    savemat("in/c.mat", {"C3": noise(300), "fs": 100})
    for name in ("a.h5", "b.npz", "c.mat", "tr03-0005.hea"):
        (label, *_) = [
            c["label"] for c in json.loads(cli("inspect", f"in/{name}", "--json").out)["channels"]
        ]
        cli("score", f"in/{name}", "--model", trained, "--channels", label, label, "--no-report")
        assert len(read_csv(f"scored/{Path(name).stem}.csv")) == 10


def test_masks_whose_stages_begin_one_sample_early():
    codes = np.append(np.repeat(made.CODES, 6000)[1:], -1)
    masks = {name: codes == code for code, name in enumerate(["W", "N1", "N2", "N3", "R"])}
    assert stages_of_masks(masks) == made.NIGHT


def test_a_challenges_scoring_at_its_real_length(real):
    stages = read_hypnogram(real / "made/exports/night-arousal.mat").stages
    assert np.bincount(stages).tolist() == [168, 63, 336, 168, 105]
