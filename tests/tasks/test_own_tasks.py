"""The seam for a pretext task, proved by CPC and by the manual's example."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import COMMAND, FIXTURES, ROOT, assert_same_runs, read_csv, read_json, spawn

import hypnotorch

BRIEF = ["ssl.samples_per_recording=8", "ssl.batch_size=8", "hydra.run.dir=run"]
EXAMPLES = ["--config-dir", ROOT / "docs/examples/my_configs"]
TASKS = {
    "cpc": ["ssl=cpc"],
    "example": [*EXAMPLES, "ssl=arrow_of_time"],
    "released": ["--config-dir", FIXTURES / "programs_0_3", "ssl=released_arrow"],
}


@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
@pytest.mark.slow
def test_a_task_gets_the_probe_the_baseline_the_report_and_resuming(cli, small, task):
    cli("train", *task, *small, *BRIEF[:2], "trainer.max_epochs=2", "hydra.run.dir=whole")
    cli("train", *task, *small, *BRIEF, "trainer.max_epochs=1")
    cli("train", "resume=run", "trainer.max_epochs=2")
    assert_same_runs("whole", "run")
    metrics = read_json("run/metrics.json")
    assert metrics["random_encoder"]["n_epochs"] == metrics["test"]["n_epochs"] == 81
    assert "Pretext task" in Path("run/report.html").read_text()
    assert read_json("run/model/config.json")["trained_on"]["task"] == task[-1][4:]


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
def test_a_task_runs_under_ddp(small, task):
    result = spawn(*COMMAND, *task, *small, *BRIEF, "trainer=ddp_cpu", "trainer.max_epochs=1")
    assert result.code == 0, result.err
    loss = read_json("run/metrics.json")["pretext"]["val"]["loss"]
    assert float(read_csv("run/history.csv")[0]["val_loss"]) == pytest.approx(loss, rel=1e-4)


@pytest.mark.parametrize("same", [True, False])
def test_no_cpc_run_crosses_a_gap_or_is_its_own_negative(small, same):
    _, data = hypnotorch.build("ssl=cpc", *small, f"ssl.same_recording_negatives={same}")
    nights = [np.r_[0:12, 15:20, 30:45], np.r_[100:130]]
    epochs, _ = data.sampling.draw(nights, np.random.default_rng(0), 30)
    runs, negatives = epochs[:, :10], epochs[:, 10:]
    assert np.isin(epochs, np.concatenate(nights)).all() and (np.diff(runs) == 1).all()
    assert not (runs[:, :, None] == negatives[:, None]).any()
    assert (((negatives < 100) == (runs[:, :1] < 100)) == same).all()


def test_cpc_scores_each_step_with_a_matrix_of_its_own(small):
    task, data = hypnotorch.build("ssl=cpc", *small, "ssl.batch_size=2")
    x = next(iter(data.train_dataloader()))[0]
    z = task.eval().network.encode(x[1])
    context, matrices = task.gru(z[None, :6])[0][0, -1], task.bilinear.weight.view(4, 100, 100)
    for step in range(4):
        candidates = torch.cat([z[6 + step][None], z[10:]])
        torch.testing.assert_close(
            task(x)[1, step], candidates @ matrices[step] @ context, atol=1e-4, rtol=1e-3
        )


def test_cpc_labels_point_at_the_true_epoch(small):
    task, data = hypnotorch.build("ssl=cpc", *small, "ssl.batch_size=8")
    x, labels = batch = next(iter(data.train_dataloader()))
    scores = task.eval()(x).softmax(-1)
    picked = task.predict_step(batch).take_along_dim(labels[..., None], dim=-1)
    torch.testing.assert_close(picked[..., 0], scores[..., 0])


def test_a_cpc_that_cannot_tell_epochs_apart_scores_chance(small):
    task, data = hypnotorch.build("ssl=cpc", *small, "ssl.samples_per_recording=22")
    torch.nn.init.zeros_(task.bilinear.weight)
    for batch in data.val_dataloader():
        task.eval().validation_step(batch)
    assert task.scores.compute()["accuracy"] == pytest.approx(1 / 11)


def test_a_key_that_a_task_lacks_is_refused(cli, small):
    assert (
        "no config key ssl.dropout"
        in cli("train", *small, "ssl=cpc", "+ssl.dropout=0", fails=True).err
    )


def test_a_released_copy_of_cpcs_file_still_builds_cpc(small):
    module, data = hypnotorch.build(
        "ssl=released_cpc", *small, config_dir=FIXTURES / "programs_0_3"
    )
    assert module.training_step(next(iter(data.train_dataloader()))).isfinite()
    assert isinstance(module, hypnotorch.CpcModule)


@pytest.mark.slow
@pytest.mark.parametrize("trainer", ["cpu", "ddp_cpu"])
def test_the_masked_autoencoder_is_judged_by_its_own_loss_and_then_scores(
    cli, small, nights, trainer
):
    own = [
        *EXAMPLES,
        *small,
        "ssl=masked_autoencoder",
        "ssl.batch_size=32",
        "ssl.optimizer.lr=3e-3",
    ]
    result = spawn(*COMMAND, *own, f"trainer={trainer}", "trainer.max_epochs=4", BRIEF[2])
    assert result.code == 0, result.err
    history, metrics = read_csv("run/history.csv"), read_json("run/metrics.json")
    losses = [float(row["val_loss"]) for row in history]
    assert min(losses) < 0.8 * losses[0] and "val_accuracy" not in history[0]
    assert [row["best"] for row in history] == [
        str(x == min(losses[: n + 1])) for n, x in enumerate(losses)
    ]
    assert metrics["pretext"]["val"] == {"loss": pytest.approx(min(losses), rel=1e-5)}
    assert metrics["random_encoder"]["n_epochs"] == metrics["test"]["n_epochs"] == 81
    cli("score", nights / "SC4001E0-PSG.edf", "--model", "run/model", "--no-report")
    assert len(read_csv("scored/SC4001E0-PSG.csv")) == 81


@pytest.mark.slow
@pytest.mark.parametrize("trainer", ["cpu", "ddp_cpu"])
def test_a_second_head_trains_resumes_and_scores(cli, small, nights, trainer):
    own = ["model.train._target_=domain_adversarial.DomainAdversarial", "+model.train.strength=0.3"]
    recipe = [*EXAMPLES, *small, "model=chambon", *own, f"trainer={trainer}"]
    for arguments in (
        [*recipe, "trainer.max_epochs=2", "hydra.run.dir=whole"],
        [*recipe, "trainer.max_epochs=1", "hydra.run.dir=run"],
        ["resume=run", "trainer.max_epochs=2"],
    ):
        assert (result := spawn(*COMMAND, *arguments)).code == 0, result.err
    assert_same_runs("whole", "run")
    assert float(read_csv("run/history.csv")[0]["train_subject_loss"]) > 0
    module, _ = hypnotorch.build(checkpoint="run/checkpoints/best.ckpt")
    loaded = type(module).load_from_checkpoint("run/checkpoints/best.ckpt")
    assert (loaded.strength, loaded.adversary.out_features) == (0.3, 5)
    with pytest.raises(hypnotorch.HypnotorchError, match="saved by domain_adversarial"):
        hypnotorch.StagingModule.load_from_checkpoint("run/checkpoints/best.ckpt")
    cli("score", nights / "SC4001E0-PSG.edf", "--model", "run/model", "--no-report")
    assert len(read_csv("scored/SC4001E0-PSG.csv")) == 81


@pytest.mark.parametrize("name", ["domain_adversarial", "masked_autoencoder"])
def test_an_example_is_short(name):
    assert len((EXAMPLES[1] / f"{name}.py").read_text().splitlines()) < 50
