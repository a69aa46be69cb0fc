import pytest
import torch
from helpers import MODELS, NARROW, read_json
from torch import nn

import hypnotorch
from hypnotorch.data import datamodule
from hypnotorch.tasks import batch_norms


def test_statistics_are_those_of_the_input_with_dropout_off():
    torch.manual_seed(0)
    layers, x = nn.Sequential(nn.Dropout(0.5), nn.BatchNorm1d(3)), 2 * torch.randn(1050, 3) + 1
    layers(x)
    state = torch.get_rng_state()
    batch_norms.reestimate(layers, x.split(500))
    torch.testing.assert_close(layers[1].running_mean, x.mean(0))
    torch.testing.assert_close(layers[1].running_var, x.var(0), rtol=0.01, atol=0)
    assert layers[0].training and layers[1].momentum == 0.1
    assert torch.equal(torch.get_rng_state(), state)


def test_the_sample_is_fixed_bounded_unaugmented_and_in_the_recipes_mix(small, monkeypatch):
    monkeypatch.setattr(datamodule, "_FIXED_SAMPLE_EPOCHS", 150)
    recipe = [*small, "model=chambon", "model.train.sampling=oversampled", "data.batch_size=100"]
    noise = "model.train.augmentations=[{_target_:hypnotorch.data.augmentations.Noise}]"
    drawn = [x for x, _ in hypnotorch.build(*recipe)[1].train_dataloader()][:2]
    _, data = hypnotorch.build(*recipe, noise)
    data.train_dataloader().sampler.set_epoch(3)
    torch.testing.assert_close(list(data.fixed_sample()), drawn, atol=0, rtol=0)


@pytest.mark.parametrize("val", ["0.2", "[]"])
@pytest.mark.slow
def test_deepsleepnet_is_exported_with_settled_statistics(small, val):
    recipe = [*small, "model=deepsleepnet", *NARROW["deepsleepnet"], f"data.split.val={val}"]
    exported = hypnotorch.train(*recipe, "trainer.max_epochs=1").model.state_dict()
    task, data = hypnotorch.build(*recipe)
    task.network.load_state_dict(exported)
    batch_norms.reestimate(task, data.fixed_sample())
    torch.testing.assert_close(task.network.state_dict(), exported)


BUDGETS = {
    "chambon": ["trainer.max_epochs=20"],
    "embedder": ["trainer.max_epochs=10"],
    "sleepstager": ["trainer.max_epochs=10", "data.batch_size=16"],
    "sincshallownet": ["trainer.max_epochs=6"],
    "deepsleepnet": [
        "trainer.max_epochs=8",
        "model.preprocessing.l_freq=0.3",
        "model.preprocessing.normalize=recording",
        "model.preprocessing.clip_iqr=20",
    ],
    "usleep": ["trainer.max_epochs=20", "model.train.sequence_length=5", "data.batch_size=12"],
    "robustsleepnet": ["trainer.max_epochs=4", "data.batch_size=8"],
    "seqsleepnet": ["model.train.sequence_step=5", "model.train.optimizer.lr=3e-3"],
    # These are narrowed. docs/results.md has them at their whole size.
    "sleepyco": [
        "trainer.max_epochs=3",
        *NARROW["sleepyco"],
        "data.batch_size=16",
        "model.train.optimizer.lr=3e-3",
        "model.preprocessing.normalize=recording",
    ],
    "tinysleepnet": [
        "trainer.max_epochs=40",
        "model.net.n_filters=16",
        "model.train.optimizer.lr=3e-3",
    ],
    "sleeptransformer": [
        "trainer.max_epochs=40",
        *NARROW["sleeptransformer"],
        "data.batch_size=4",
        "model.train.optimizer.lr=3e-4",
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("model", [model for model in MODELS if model != "rodent"])
def test_each_network_fits_a_real_night_and_then_scores_it_well(cli, real, model):
    data = ["data=folder", f"data.root={real / 'nights'}", "data.subjects=[18]"]
    split = ["data.split.val=[]", "data.split.test=[]"]
    cli("train", *data, *split, f"model={model}", *BUDGETS[model], "hydra.run.dir=run")
    expert = real / "nights/ucddb018-Hypnogram.edf"
    night = hypnotorch.score(real / "nights/ucddb018-PSG.edf", "run", hypnogram=expert)
    assert night.agreement["kappa"] > 0.6
    assert read_json("run/metrics.json")["train"]["kappa"] == pytest.approx(
        night.agreement["kappa"]
    )
