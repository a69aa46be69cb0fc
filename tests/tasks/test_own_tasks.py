"""The seam for a pretext task, proved by CPC and by the manual's example."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import COMMAND, ROOT, assert_same_runs, read_csv, read_json, spawn

import hypnotorch

BRIEF = ["ssl.samples_per_recording=8", "ssl.batch_size=8", "hydra.run.dir=run"]
TASKS = {
    "cpc": ["ssl=cpc"],
    "example": ["--config-dir", ROOT / "docs/examples/my_configs", "ssl=arrow_of_time"],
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
    task, _ = hypnotorch.build("ssl=cpc", *small, f"ssl.same_recording_negatives={same}")
    nights = [np.r_[0:12, 15:20, 30:45], np.r_[100:130]]
    epochs, _ = task.draw(nights, np.random.default_rng(0))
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
    task, _ = hypnotorch.build("ssl=cpc", *small, "ssl.samples_per_recording=22")
    torch.nn.init.zeros_(task.bilinear.weight)
    windows, requests, _ = task.held_out("val")
    for request in requests:
        task.eval().score(windows[request])
    assert task.scores.compute()["accuracy"] == pytest.approx(1 / 11)


def test_a_key_that_a_task_lacks_is_refused(cli, small):
    assert (
        "no config key ssl.dropout"
        in cli("train", *small, "ssl=cpc", "+ssl.dropout=0", fails=True).err
    )
