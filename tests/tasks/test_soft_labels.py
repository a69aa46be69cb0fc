"""Learning from the scorers' votes, and from a teacher."""

import shutil
from pathlib import Path

import cohort_files as made
import numpy as np
import pytest
import torch
from helpers import probabilities, read_csv, read_json
from scipy.special import log_softmax
from torch.nn import functional

import hypnotorch
from hypnotorch import HypnotorchError, SleepDataModule
from hypnotorch.data import teacher
from hypnotorch.tasks.losses import Loss

BRIEF = ["model=chambon", "trainer.max_epochs=2"]


def test_the_soft_loss_is_the_weighted_cross_entropy_of_the_probabilities():
    rng = np.random.default_rng(0)
    logits, targets = rng.normal(size=(4, 3, 5)), rng.dirichlet(np.ones(5), (4, 3))
    labels, weights = targets.argmax(-1), np.array([1, 3, 0.5, 1, 2])
    labels[0, 1] = -1
    given = list(map(torch.tensor, (logits, labels, targets)))
    losses = -(targets * log_softmax(logits, -1)).sum(-1)
    expected = np.average(losses[labels >= 0], weights=weights[labels[labels >= 0]])
    assert Loss(None, 5, weights)(*given).item() == pytest.approx(expected, rel=1e-5)
    plain = functional.cross_entropy(given[0][labels >= 0], given[2][labels >= 0]).item()
    for loss in (None, torch.nn.CrossEntropyLoss):
        assert Loss(loss, 5)(*given).item() == pytest.approx(plain, rel=1e-5)
    with pytest.raises(HypnotorchError, match="cannot take probabilities"):
        Loss(torch.nn.MultiMarginLoss, 5)(*given)


def voted(cli, scorings, first=0):
    for name, stages in scorings.items():
        made.scoring(f"{name}/night.edf", stages, first=first)
    cli("agree", *scorings)
    made.recording("nights/night.edf", ["C4-M1"], 400)
    shutil.copy("agreement/consensus/night.csv", "nights")


def targets_by_epoch(data):
    pairs = (
        zip(b.epoch.tolist(), b.targets.tolist(), strict=True) for b in data.train_dataloader()
    )
    return dict(sorted(pair for own in pairs for pair in own))


def test_a_batch_carries_each_stages_share_of_the_votes(cli):
    voted(
        cli,
        {"a": ["W", "N1", "N2", "?"], "b": ["W", "N2", "N2", "R"], "c": ["W", "N2", "N3", "R"]},
        60,
    )
    keys = {"soft_labels": True, "val": [], "test": []}
    found = targets_by_epoch(SleepDataModule("nights", **keys))
    assert list(found) == [2, 3, 4, 5]
    expected = [[3, 0, 0, 0, 0], [0, 1, 2, 0, 0], [0, 0, 2, 1, 0], [0, 0, 0, 0, 3]]
    np.testing.assert_allclose(list(found.values()), np.array(expected) / 3, atol=1e-4)
    merged = targets_by_epoch(SleepDataModule("nights", stages=4, epoch_seconds=10, **keys))
    np.testing.assert_allclose(
        [merged[11], merged[12]], [[0, 1, 0, 0], [0, 2 / 3, 1 / 3, 0]], atol=1e-4
    )
    assert next(iter(SleepDataModule("nights", val=[], test=[]).train_dataloader())).targets is None

    path = Path("nights/night.csv")  # A stage that someone has corrected outranks the votes.
    path.write_text(path.read_text().replace("90,30,N2", "90,30,R"))
    assert targets_by_epoch(SleepDataModule("nights", **keys))[3] == [0, 0, 0, 0, 1]


@pytest.mark.slow
def test_unanimous_votes_give_the_losses_of_hard_labels_and_split_votes_do_not(cli):
    keys, losses = ["data=folder", "data.root=nights", "data.split={val:[],test:[]}", *BRIEF], {}
    for name, third in (("same", made.NIGHT), ("split", made.NIGHT[::-1])):
        voted(cli, {"a": made.NIGHT, "b": made.NIGHT, "c": third})
        for soft in (False, True):
            cli("train", *keys, f"data.soft_labels={soft}", f"hydra.run.dir={name}{soft}")
            losses[name, soft] = [
                float(r["train_loss"]) for r in read_csv(f"{name}{soft}/history.csv")
            ]
    assert losses["same", True] == pytest.approx(losses["same", False], rel=1e-5)
    assert losses["split", True] != pytest.approx(losses["split", False], rel=1e-3)


def test_soft_labels_without_votes_are_refused(cli, small):
    assert (
        "no hypnogram has any"
        in cli("train", *small, *BRIEF, "data.soft_labels=true", fails=True).err
    )


@pytest.fixture
def partly_scored(nights):
    """Subject 0 has 40 of its stages, 1 has none, and 2 has them all and a second night without."""
    Path("psgs").mkdir()
    for name in ("SC4001E0-PSG", "SC4011E0-PSG", "SC4021E0-PSG", "SC4021EC-Hypnogram"):
        shutil.copy(nights / f"{name}.edf", "psgs")
    shutil.copy(nights / "SC4031E0-PSG.edf", "psgs/SC4022E0-PSG.edf")
    made.text(
        "psgs/SC4001E0.csv",
        "onset,duration,stage\n" + "".join(f"{30 * i},30,N1\n" for i in range(40)),
    )


def test_a_teacher_fills_only_what_no_person_scored_in_training(
    trained, partly_scored, monkeypatch
):
    keys = {"teacher": trained / "model", "val": [], "test": [2], "channels": ["EOG horizontal"]}
    steps = hypnotorch.data.Preprocessing(sfreq=50, h_freq=20)
    data = SleepDataModule("psgs", preprocessing=steps, **keys)
    assert (data.split.train, data.prepared.n_model_labelled) == (["SIM00", "SIM01"], 41 + 81)
    targets = data.prepared.training_targets()
    assert (targets[:40] == [0, 1, 0, 0, 0]).all()
    for name, first, own in (("SC4001E0", 40, targets[40:81]), ("SC4011E0", 0, targets[81:])):
        hypnotorch.score(f"psgs/{name}-PSG.edf", trained).save("scored")
        expected = probabilities(read_csv(f"scored/{name}-PSG.csv"))[first:]
        np.testing.assert_allclose(own, expected, atol=1e-5)
    drawn = {data.nights[n].name for batch in data.train_dataloader() for n in batch.night}
    assert drawn == {"SC4001E0", "SC4011E0"}
    assert [len(batch.x) for batch in data.test_dataloader()] == [81]

    monkeypatch.setattr(teacher, "predict_night", None)  # They are stored.
    again = SleepDataModule("psgs", labels_per_class=3, **keys).prepared
    np.testing.assert_array_equal(again.training_targets(), targets)
    assert (again.training_labels(0)[:40] >= 0).sum() == 3


@pytest.mark.slow
def test_the_run_the_report_and_the_model_name_the_teacher(cli, trained, partly_scored):
    keys = ["data=folder", "data.root=psgs", f"data.teacher={trained}/model", "data.split.val=[]"]
    said = cli("train", *keys, *BRIEF, "data.split.test=[2]", "hydra.run.dir=run").err
    assert "122 training epochs are model-labelled" in said
    assert "Of the teacher" in said and "SIM02" in said.partition("Of the teacher")[2]
    assert "122 epochs model-labelled by" in Path("run/report.html").read_text()
    assert read_json("run/model/config.json")["trained_on"]["n_model_labelled"] == 122
    metrics = read_json("run/metrics.json")
    assert (metrics["train"]["n_epochs"], metrics["test"]["n_epochs"]) == (40, 81)
    assert "for training" in cli("evaluate", trained, *keys[:3], fails=True).err
    assert "epochs of 30 s" in cli("train", *keys, *BRIEF, "data.epoch_seconds=10", fails=True).err


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [["model=chambon"], ["ssl=simclr"], ["model=chambon", "trainer=ddp_cpu"]]
)
def test_a_teacher_can_give_all_labels(cli, trained, nights, method):
    shutil.copytree(nights, "psgs", ignore=shutil.ignore_patterns("*Hypnogram*"))
    keys = [
        "data=folder",
        "data.root=psgs",
        f"data.teacher={trained}/model",
        "trainer.max_epochs=15",
    ]
    cli("train", *keys, *method, "data.batch_size=16", "hydra.run.dir=run")
    taught, learnt = (
        hypnotorch.score(nights / "SC4001E0-PSG.edf", m).stages for m in (trained, "run")
    )
    assert np.mean(np.array(taught) == np.array(learnt)) > 0.7
