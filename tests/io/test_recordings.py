import ast
import datetime
import json
import re
import warnings
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from helpers import noise, patch, read_csv, write_discontinuous, write_edf
from hypothesis import given
from hypothesis import strategies as st

from hypnotorch import HypnotorchError
from hypnotorch.channels import matching
from hypnotorch.channels.cohort import choose_for_cohort
from hypnotorch.channels.leads import Leads
from hypnotorch.io.recordings import open_recording
from hypnotorch.io.recordings.mne_raw import RawRecording
from hypnotorch.preprocessing import Preprocessing, preprocess

pytestmark = pytest.mark.usefixtures("with_flags")

UNIT_OFFSET = 256 + 16 + 80  # in a file with one signal


def test_every_sample_file_gives_the_answer_in_its_table(real, cli):
    for row in read_csv(real / "edf.tsv", "\t"):
        found = json.loads(cli("inspect", real / "edf" / row["path"], "--json").out)
        answer = row["right_answer"]
        n_signals = int(re.search(r"(\d+) signals", answer)[1])
        assert len(found.get("channels", [])) == n_signals, row["path"]
        if n_signals:
            seconds = re.search(r"= ([\d.]+)s", answer)
            assert found["seconds"] == (float(seconds[1]) if seconds else 0), row["path"]
            rates = [f"{channel['sfreq']:g}" for channel in found["channels"]]
            expected = ast.literal_eval(re.search(r"\{.*\}", answer)[0])
            assert {rate: rates.count(rate) for rate in rates} == expected, row["path"]


def test_samples_equal_edfios_in_every_sample_file(real):
    compared = 0
    for path in sorted((real / "edf").glob("*/*")):
        recording = open_recording(path)
        if not recording.seconds:
            continue
        with warnings.catch_warnings(action="ignore"):
            reader = edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf
            signals = reader(path, header_encoding="latin-1").signals
        for index, signal in enumerate(signals[:20]):
            factor = {"V": 1e6, "mV": 1e3}.get(signal.physical_dimension, 1)
            scale = factor * max(abs(signal.physical_min), abs(signal.physical_max))
            ours = recording.read(index, 3, len(signal.data) - 2)
            np.testing.assert_allclose(ours, signal.data[3:-2] * factor, atol=1e-6 * scale)
            compared += 1
    assert compared > 80


def test_accented_labels_are_decoded(real):
    assert open_recording(real / "edf/rsleep/subject1.edf").channels[1].label == "1 Impédance"


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        (b"uV", 1),
        (b"\xb5V", 1),
        ("µV".encode(), 1),
        ("μV".encode(), 1),
        (b"\x83\xcaV", 1),
        (b"UV", 1),
        (b"microV", 1),
        (b"mV", 1e3),
        (b"V", 1e6),
        (b"nV", 1e-3),
    ],
)
def test_every_unit_is_read_as_microvolts(unit, factor):
    signal = noise(30)
    path = patch(write_edf("a.edf", {"EEG": signal}), UNIT_OFFSET, unit)
    np.testing.assert_allclose(open_recording(path).read(0, 0, 3000) / factor, signal, atol=0.01)


@pytest.mark.parametrize("claimed", ["-1", "99999999"])
def test_the_file_size_wins_over_the_record_count(claimed):
    assert open_recording(patch(write_edf("a.edf", {"EEG": noise(60)}), 236, claimed)).seconds == 60


def test_a_cut_off_record_is_dropped_and_reported():
    path = write_edf("a.edf", {"EEG": noise(60)})
    path.write_bytes(path.read_bytes()[:-50])
    recording = open_recording(path)
    assert recording.seconds == 59
    assert "cut off" in recording.notes[0]


@pytest.mark.parametrize("name", ["A.EDF", "a.rec", "a.bin"])
def test_edf_is_recognised_under_any_extension(name):
    assert open_recording(write_edf("x.edf", {"EEG": noise(30)}).rename(name)).seconds == 30


@pytest.mark.parametrize(
    ("offset", "width", "text", "cause"),
    [
        (252, 4, "9999", "limit of 1,024"),
        (244, 8, "99999999", "limit of 14"),
        (252, 4, "900", "cut off"),
    ],
)
def test_impossible_headers_are_refused(offset, width, text, cause):
    with pytest.raises(HypnotorchError, match=cause):
        open_recording(patch(write_edf("a.edf", {"EEG": noise(30)}), offset, text, width))


def test_gaps_keep_their_true_times():
    recording = open_recording(write_discontinuous("a.edf", noise(120), [0, 30, 150, 180.5]))
    assert recording.gaps == [(60, 90), (180, 0.5)]
    assert (recording.seconds, recording.span) == (120, 210.5)


@given(st.data())
def test_a_damaged_edf_gives_windows_or_a_clear_error(data):
    content = bytearray(write_discontinuous("a.edf", noise(90), [0, 30, 90]).read_bytes())
    junk = st.sampled_from([b"0", b"-1", b"9999", b"1e99", b"nan", b"\xff", b" " * 8, b"1e-9"])
    for _ in range(data.draw(st.integers(1, 3))):
        at, text = 4 * data.draw(st.integers(0, 191)), data.draw(junk)
        content[at : at + len(text)] = text
    Path("a.edf").write_bytes(content[: data.draw(st.sampled_from([None, None, 100, 700, 9000]))])
    try:
        recording = open_recording(Path("a.edf"))
        found = matching.select(recording, ["C4-M1"])
        windows = preprocess(recording, found, Preprocessing(normalize="epoch"), 0, 4).windows
    except HypnotorchError as error:
        assert "a.edf" in str(error)
    else:
        assert np.isfinite(windows).all()


@pytest.mark.parametrize("name", ["a_raw.fif", "a.vhdr", "a.set", None])
def test_formats_of_mne_are_read_in_microvolts(name):
    signal = np.stack([noise(60), noise(60, seed=1)])
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(["C4", "M1"], 100, "eeg"), verbose=False)
    raw.set_meas_date(datetime.datetime(2021, 3, 4, 23, 0, tzinfo=datetime.UTC))
    if name and name.endswith(".fif"):
        raw.save(name, verbose=False)
    elif name:
        raw.export(name, verbose="error")
    recording = open_recording(Path(name)) if name else RawRecording(raw)
    assert recording.seconds == 60
    np.testing.assert_allclose(recording.read(1, 100, 6000), signal[1, 100:], atol=1e-3)


@pytest.mark.parametrize("name", ["a.fif", "a.vhdr", "a.set", "a.edf", "a.docx"])
def test_other_content_under_a_known_name_is_refused(name):
    Path(name).write_text("not a recording\n" * 40)
    with pytest.raises(HypnotorchError, match=name):
        open_recording(Path(name))


@pytest.mark.parametrize("label", ["EEG C4-A1", "C4:M1", "c4-m1", "C4_A1", "C4M1", "EEG C4 - M1"])
def test_channels_match_whatever_their_decoration(label):
    recording = open_recording(write_edf("a.edf", {"C3-M2": noise(30), label: noise(30)}))
    assert matching.select(recording, ["C4-M1"])[0].terms == ((1, 1),)


@pytest.mark.parametrize(
    ("labels", "weights"),
    [
        (["EEG C4-REF", "EEG A1-REF"], (1, -1)),
        (["M1-Cz", "C4-Cz"], (-1, 1)),
        (["C4-Cz", "Cz-M1"], (1, 1)),
        (["M1-C4", "O1"], (-1, 0)),
    ],
)
def test_a_bipolar_channel_is_derived(labels, weights):
    signals = np.stack([noise(30), noise(30, seed=1)])
    recording = open_recording(write_edf("a.edf", dict(zip(labels, signals, strict=True))))
    found = matching.select(recording, ["C4-M1"])
    windows = preprocess(recording, found, Preprocessing(normalize=None), 0, 1).windows
    np.testing.assert_allclose(windows[0, 0], weights @ signals, atol=0.01)
    assert "derived" in matching.describe(recording, ["C4-M1"], found)[0]


def test_channels_with_different_references_are_not_subtracted():
    recording = open_recording(write_edf("a.edf", {"Fpz-M1": noise(30), "Cz-M2": noise(30)}))
    with pytest.raises(
        HypnotorchError, match=r"no channel 'EEG Fpz-Cz'.*Fpz-M1 and Cz-M2.*--channels"
    ):
        matching.select(recording, ["EEG Fpz-Cz"])


def test_a_repeated_label_must_be_told_apart(real):
    recording = open_recording(real / "edf/mne/duplicate_channel_labels.edf")
    with pytest.raises(HypnotorchError, match="EEG F1-Ref#2"):
        matching.select(recording, ["EEG F1-Ref"])
    assert matching.select(recording, ["EEG F1-Ref#2"])[0].terms == ((2, 1),)


def test_impedance_traces_never_stand_in_for_eeg(real):
    recording = open_recording(real / "edf/rsleep/subject1.edf")
    chosen, _ = choose_for_cohort(
        [Leads(recording)], ["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"], "fixed"
    )
    assert chosen.names == ["C3-M2", "C4-M1", "E1-M2"]
