import shutil
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from helpers import noise, read_csv, read_json, write_discontinuous, write_edf
from sklearn.metrics import cohen_kappa_score

import hypnotorch
from hypnotorch.io.hypnograms import read_hypnogram

ONE = "robustsleepnet-no-sleep-edf"
pytestmark = pytest.mark.usefixtures("published_weights")


def kappa(stages, hypnogram):
    expert = read_hypnogram(hypnogram).stages[: len(stages)]
    pairs = [(e, s) for e, s in zip(expert, stages, strict=False) if e >= 0 and s != "?"]
    return cohen_kappa_score(
        [("W", "N1", "N2", "N3", "R")[e] for e, _ in pairs], [s for _, s in pairs]
    )


@pytest.mark.parametrize(("night", "least"), [("018", 0.85), ("022", 0.78)])
@pytest.mark.slow
def test_a_real_night_is_staged_well_with_no_model(cli, real, night, least):
    result = cli("score", real / f"nights/ucddb{night}-PSG.edf")
    stages = [row["stage"] for row in read_csv(f"scored/ucddb{night}-PSG.csv")]
    assert kappa(stages, real / f"nights/ucddb{night}-Hypnogram.edf") >= least
    page = Path(f"scored/ucddb{night}-PSG.html").read_text()
    assert "from channel 'EEG'" in result.out
    assert "Guillot and Thorey" in page and "SHHS" in page


@pytest.mark.parametrize("dead", ["flat", "faint noise", "half the night"])
def test_a_dead_channel_does_not_spoil_the_other(real, dead):
    path, expert = real / "nights/ucddb018-PSG.edf", real / "nights/ucddb018-Hypnogram.edf"
    eeg = edfio.read_edf(path).signals[0].data
    other = {
        "flat": np.full(len(eeg), 3.0),
        "faint noise": np.random.default_rng(0).integers(-1, 2, len(eeg)) * eeg.std() / 100,
        "half the night": np.where(np.arange(len(eeg)) % 300_000 < 140_000, eeg, 0),
    }[dead]
    both = hypnotorch.score(write_edf("a.edf", {"EEG 2": other, "EEG": eeg}, 128), ONE)
    alone = hypnotorch.score(path, ONE)
    assert kappa(both.stages, expert) == pytest.approx(kappa(alone.stages, expert), abs=0.02)
    cause = "noise" if dead == "faint noise" else "flat"
    assert f"'EEG 2' is {cause}" in " ".join(both.warnings)


@pytest.mark.slow
def test_sleep_edf_is_known_even_renamed_and_the_unbiased_model_is_named(cli, real):
    shutil.copy(real / "sleep-onset/SC4001E0-PSG.edf", "mine.edf")
    command = ["score", "mine.edf", "--hypnogram", real / "sleep-onset/SC4001EC-Hypnogram.edf"]
    assert ONE in cli(*command, "--no-report").err
    assert "trained on Sleep-EDF" not in cli(*command, "--model", ONE, "--no-report").err
    assert read_json("scored/mine.json")["agreement"]["kappa"] >= 0.85
    assert not Path("scored/mine.html").exists()
    folder = ["data=folder", f"data.root={real / 'sleep-onset'}", "hydra.run.dir=run"]
    assert ONE in cli("evaluate", "robustsleepnet", *folder).err
    assert ONE in read_json("run/metrics.json")["warnings"][-1]


def test_status_channels_are_never_chosen(real):
    night = hypnotorch.score(real / "made/cohorts/mesa/m0.edf", ONE)
    assert night.channels == ["EEG1", "EEG2", "EOG-L"]


def test_a_raw_object_needs_no_model():
    info = mne.create_info(["C4-M1", "ECG", "E1-M2"], 100, ["eeg", "ecg", "eog"])
    raw = mne.io.RawArray([noise(660, seed=n) * 1e-6 for n in range(3)], info, verbose="error")
    night = hypnotorch.score(raw)
    assert night.channels == ["C4-M1", "E1-M2"] and not night.warnings


def test_where_the_model_does_poorly_is_warned_of():
    def warnings(path):
        return " ".join(hypnotorch.score(path, ONE).warnings)

    assert "under 60 Hz" in warnings(write_edf("a.edf", {"C4": noise(900, 50)}, 50))
    assert "20 epochs, where it was trained on 21" in warnings(
        write_edf("b.edf", {"C4": noise(600)})
    )
    assert "mostly gaps" in warnings(write_discontinuous("c.edf", noise(900), range(0, 2700, 90)))


def test_embeddings_are_nan_where_there_is_no_signal():
    path = write_discontinuous("a.edf", noise(120), [0, 30, 90, 120])
    embeddings = hypnotorch.embed(path, ONE)
    assert embeddings.shape == (5, 50)
    assert np.isnan(embeddings).any(1).tolist() == [False, False, True, False, False]
    with pytest.raises(hypnotorch.HypnotorchError, match="robustsleepnet-no-"):
        hypnotorch.embed(path, "robustsleepnet")
