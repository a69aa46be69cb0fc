"""What earlier releases stored must still open. These fixtures are never regenerated."""

import shutil

import numpy as np
import pytest
import torch
from helpers import FIXTURES, read_csv, read_json

import hypnotorch
from hypnotorch import models
from hypnotorch.data.store import open_stored
from hypnotorch.evaluation.inference import predict_night

V1 = FIXTURES / "v1"
EXPECTED = read_json(V1 / "expected.json")


def test_the_store_opens_whole():
    night = open_stored(V1 / "store.h5", verify=True)
    assert night.stages.tolist() == EXPECTED["stages"]
    np.testing.assert_allclose(night[:].std(axis=-1), 1, atol=1e-4)


@pytest.mark.parametrize("name", EXPECTED["probabilities"])
def test_each_kind_of_model_gives_what_it_gave(name):
    shares = predict_night(models.from_pretrained(V1 / name), open_stored(V1 / "store.h5"), [[0]])
    torch.testing.assert_close(
        shares[:3], torch.tensor(EXPECTED["probabilities"][name]), atol=1e-4, rtol=0
    )


def test_the_run_is_compared_resumed_and_used_to_score(cli):
    shutil.copytree(V1 / "run", "run")
    cli("compare", "run")
    assert read_csv("comparison/comparison.csv")[0]["n_epochs"] == "12"
    assert "Resuming after pass 1" in cli("train", "resume=run", "trainer.max_epochs=2").err
    assert len(read_csv("run/history.csv")) == 2
    cli("score", "data/simulated", "--model", V1 / "run/model")
    assert len(read_csv("scored/SC4001E0-PSG.csv")) == 12


def test_the_public_names_are_all_there():
    assert {"HypnotorchError", "ScoredNight", "score"} <= set(hypnotorch.__all__)
    networks = {"DeepSleepNet", "Network", "SincShallowNet", "SleepStager", "USleep"}
    assert networks | {"from_braindecode", "from_pretrained"} <= set(models.__all__)
    assert all(
        callable(getattr(module, name))
        for module in (hypnotorch, models)
        for name in module.__all__
    )
