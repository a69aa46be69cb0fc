"""`model=braindecode`. These are slow because importing braindecode is."""

import json
import sys
from pathlib import Path

import pytest
import torch
from helpers import assert_same_runs, read_csv, read_json

import hypnotorch
from hypnotorch import HypnotorchError, models
from hypnotorch.networks.braindecode import braindecode_classes

pytestmark = pytest.mark.slow
SIZES = {"n_chans": 1, "sfreq": 100, "n_times": 3000}
EEGNET = ["model=braindecode", "model.net.name=EEGNet"]
ONCE = "trainer.max_epochs=1"


@pytest.fixture
def foundation():
    """A folder as braindecode saves it, for another task."""
    theirs = braindecode_classes()["EEGNet"](n_outputs=2, F1=4, activation=torch.nn.GELU, **SIZES)
    theirs(torch.randn(4, 1, 3000))
    theirs.save_pretrained("foundation")
    return theirs.eval()


@pytest.mark.parametrize("name", ["AttnSleep", "ContraWR", "EEGNet"])
def test_a_model_trains_scores_and_is_compared(cli, small, nights, name):
    cli("train", *small, "model=braindecode", f"model.net.name={name}", ONCE, "hydra.run.dir=run")
    test = read_json("run/split.json")["test"][0]
    night = next(nights.glob(f"SC4{test[-2:]}*-PSG.edf"))
    scored = hypnotorch.score(night, "run/model")
    predicted = [row for row in read_csv("run/predictions.csv") if row["subject"] == test]
    assert scored.stages == [row["stage"] for row in predicted]
    assert hypnotorch.embed(night, "run/model").shape[0] == 81
    assert f"braindecode-{name}" in cli("compare", "run").out


def test_its_own_arguments_take_effect_through_a_resume_and_fine_tuning(cli, small):
    own = [*small, *EEGNET, "model.net.F1=4", "model.net.activation=Tanh"]
    cli("train", *own, "trainer.max_epochs=2", "hydra.run.dir=whole")
    cli("train", *own, ONCE, "hydra.run.dir=run")
    cli("train", "resume=run", "trainer.max_epochs=2")
    assert_same_runs("whole", "run")
    cli("train", *small, "init=run", ONCE, "hydra.run.dir=tuned")
    module = models.from_pretrained("tuned").module
    assert module.F1 == 4 and any(isinstance(m, torch.nn.Tanh) for m in module.modules())


def test_a_model_is_pretrained_without_labels_and_probed(cli, small):
    pretext = ["ssl=relative_positioning", "ssl.samples_per_recording=32"]
    cli("train", *small, *EEGNET, *pretext, ONCE, "hydra.run.dir=run")
    assert {"test", "random_encoder"} <= read_json("run/metrics.json").keys()


def test_published_weights_are_probed_and_the_result_stands_without_them(cli, small, foundation):
    start = ["model.net.pretrained=foundation", "ssl=linear_probe"]
    cli("train", *small, *EEGNET, *start, "hydra.run.dir=run")
    Path("foundation").rename("gone")
    x = torch.randn(3, 1, 3000)
    ours = models.from_pretrained("run").encode(x)
    foundation.final_layer = torch.nn.Flatten()
    torch.testing.assert_close(ours, foundation(x))


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["model=braindecode"], "model.net.name is missing"),
        (["model=braindecode", "model.net.name=Net"], "no model Net. Choose from ATCNet"),
        ([*EEGNET, "model.net.F9=4"], "F9"),
        (["model=braindecode", "model.net.name=ContraWR", "model.net.F9=4"], "no argument F9"),
        ([*EEGNET, "model.net.activation=this.Zen"], "a layer of torch.nn"),
        (["model=braindecode", "model.net.name=EMG2QwertyNet"], "expects n_chans"),
        (["model=braindecode", "model.net.name=DGCNN"], "model.net.electrodes"),
        ([*EEGNET, "model.net.pretrained=foundation", "model.net.F1=8"], "no weights that fit"),
        (
            [*EEGNET, "model.net.pretrained=foundation", "model.preprocessing.sfreq=128"],
            "Set model.preprocessing.sfreq=100",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(cli, small, foundation, overrides, cause):
    assert cause in cli("train", *small, *overrides, fails=True).err


@pytest.mark.parametrize("change", [{"name": "this.Zen"}, {"options": {"activation": "this.Zen"}}])
def test_a_saved_model_imports_nothing_that_its_file_chooses(change):
    models.BraindecodeModel("EEGNet", **SIZES).save_pretrained("saved")
    config = read_json("saved/config.json")
    config["network"]["arguments"] |= change
    Path("saved/config.json").write_text(json.dumps(config))
    with pytest.raises(HypnotorchError, match=r"this\.Zen"):
        models.from_pretrained("saved")
    assert "this" not in sys.modules
