"""`make test-gpu`: every model and task for a few steps, against the same on the CPU.

HYPNOTORCH_TEST_DEVICE names the accelerator. Unset, the CPU stands in, which tests the tests.
"""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import COMMAND, MODELS, NARROW, probabilities, read_csv, read_json, spawn

DEVICE = os.environ.get("HYPNOTORCH_TEST_DEVICE", "cpu")
SSL = ["ssl.samples_per_recording=8", "ssl.batch_size=8"]
RECIPES = {model: [f"model={model}", *NARROW.get(model, [])] for model in MODELS} | {
    task: [f"ssl={task}", *SSL] for task in ("relative_positioning", "temporal_shuffling", "cpc")
}
FEW = ["trainer.max_epochs=1", "trainer.limit_train_batches=2", "data.batch_size=4"]
PRECISIONS = {"cpu": ["32-true", "bf16-mixed"], "mps": ["32-true"]}.get(
    DEVICE, ["32-true", "bf16-mixed", "16-mixed"]
)
pytestmark = pytest.mark.slow


def assert_the_cpu_agrees(cli, small, run, tolerance):
    """The weights that the device trained must give the same on the CPU."""
    (subject,), split = read_json(f"{run}/split.json")["test"], read_json(f"{run}/metrics.json")
    cli(
        "evaluate",
        run,
        *small,
        "trainer=cpu",
        f"data.subjects=[{subject}]",
        f"hydra.run.dir={run}-cpu",
    )
    shares = [
        probabilities(read_csv(Path(name, "predictions.csv"))) for name in (run, f"{run}-cpu")
    ]
    np.testing.assert_allclose(*shares, atol=tolerance)
    # Validation during training ran at the run's precision, and this one in float32.
    scores = split["pretext"]["val"] if "pretext" in split else split["val"]
    assert float(read_csv(f"{run}/history.csv")[-1]["val_loss"]) == pytest.approx(
        scores["loss"], rel=0.1
    )


@pytest.mark.parametrize("name", RECIPES)
def test_each_precision_trains_and_agrees_with_the_cpu(cli, small, name):
    recipe = [*small, *RECIPES[name], *FEW, "model.train.class_weights=false"]
    for precision in PRECISIONS:
        device = [f"trainer.accelerator={DEVICE}", f"trainer.precision={precision}"]
        cli("train", *recipe, *device, f"hydra.run.dir={precision}")
        assert_the_cpu_agrees(cli, small, precision, 0.02)


@pytest.mark.parametrize(
    "start", ["init=", "ssl=fine_tune ssl.encoder=", "ssl=linear_probe ssl.encoder="]
)
def test_a_loaded_model_goes_on_there(cli, small, trained, start):
    *task, key = start.split()
    cli(
        "train",
        *small,
        *task,
        f"{key}{trained}",
        *FEW,
        f"trainer.accelerator={DEVICE}",
        "hydra.run.dir=run",
    )
    assert read_json("run/metrics.json")["test"]["kappa"] > 0.2


def test_all_devices_train_together(cli, small):
    count = torch.cuda.device_count() if DEVICE == "cuda" else 2
    if count < 2 or DEVICE == "mps":
        pytest.skip("there is one GPU")
    devices = [f"trainer.accelerator={DEVICE}", f"trainer.devices={count}", *FEW]
    for name in RECIPES if DEVICE == "cuda" else ["robustsleepnet"]:
        recipe = [*RECIPES[name], "model.train.class_weights=false", f"hydra.run.dir={name}"]
        result = spawn(*COMMAND, *small, *devices, *recipe)
        assert result.code == 0, result.err
        assert_the_cpu_agrees(cli, small, name, 0.02)
