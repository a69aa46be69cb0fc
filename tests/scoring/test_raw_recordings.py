"""One real night, written again as amplifiers, MNE and wearables leave it."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import read_json, spawn

import hypnotorch

pytestmark = pytest.mark.slow

FILES = {
    "amplifier_reference.edf": "against a mastoid",
    "against_cz.edf": "against a mastoid",
    "loose_mastoid.edf": "not subtracted",
    "noise_leads.edf": "is noise",
    "marked_bad_raw.fif": "as bad",
    "bids/sub-01/eeg/sub-01_task-sleep_eeg.edf": "as bad",
    "lost_samples_raw.fif": "missing",
    "typed_raw.fif": "types are trusted",
    "headband.edf": "not trained on",
    "samples.csv": "128 Hz",
    "array.npy --sfreq 128 --channels C3-M2": "",
    "split/first.edf split/second.edf --join": "4 epochs without a stage",
}


@pytest.fixture(scope="module")
def raw(real, tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    assert spawn(sys.executable, real / "made/raw_recordings.py", folder).code == 0
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def kappas():
    return {}


@pytest.mark.parametrize("given", FILES)
def test_each_form_scores_as_the_clean_file_does(cli, real, raw, kappas, published_weights, given):
    def scored(words):
        arguments = [raw / word if "." in word else word for word in words.split()]
        expert = real / "nights/ucddb018-Hypnogram.edf"
        said = cli("score", *arguments, "--hypnogram", expert, "--no-report").err
        return read_json(f"scored/{arguments[0].stem}.json")["agreement"], said

    clean = kappas.get("clean") or kappas.setdefault("clean", scored("clean.edf")[0]["kappa"])
    agreement, said = scored(given)
    assert clean > 0.85 and abs(agreement["kappa"] - clean) < 0.03
    assert agreement["n_epochs"] >= 818 and FILES[given] in said


@pytest.fixture
def cohort(real, raw):
    Path("psg").mkdir()
    for name in ("against_cz", "amplifier_reference"):
        shutil.copy(raw / f"{name}.edf", "psg")
        shutil.copy(real / "nights/ucddb018-Hypnogram.edf", f"psg/{name}-Hypnogram.edf")
    return ["data=folder", "data.root=psg", "hydra.run.dir=run"]


@pytest.mark.parametrize(("reference", "low", "high"), [("auto", 0.8, 1), ("none", -1, 0.5)])
def test_evaluate_takes_the_reference_too(cli, cohort, published_weights, reference, low, high):
    cli("evaluate", "robustsleepnet-no-sleep-edf", *cohort, f"data.reference={reference}")
    assert low < read_json("run/metrics.json")["test"]["kappa"] < high


def test_training_takes_the_reference_too_and_a_resumed_run_keeps_its_channels(cli, cohort):
    split = "data.split={val:[],test:[against_cz]}"
    cli("train", *cohort, split, "model=chambon", "trainer.max_epochs=10")
    assert read_json("run/model/config.json")["channels"] == ["C4-A1", "C3-A2"]
    assert read_json("run/metrics.json")["test"]["kappa"] > 0.5
    cli("train", "resume=run", "trainer.max_epochs=11")
    assert "cannot be given" in cli("train", "resume=run", "data.reference=none", fails=True).err


def test_embed_takes_the_reference_too(raw, published_weights):
    clean, referenced, bare = (
        hypnotorch.embed(raw / name, "robustsleepnet-no-mass", reference=reference).ravel()
        for name, reference in (
            ("clean.edf", "auto"),
            ("against_cz.edf", "auto"),
            ("against_cz.edf", "none"),
        )
    )
    assert np.corrcoef(clean, referenced)[0, 1] > 0.9 > np.corrcoef(clean, bare)[0, 1]
