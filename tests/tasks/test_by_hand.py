"""The DataModule and the modules under a plain Trainer, with no config."""

import os
import re
import shutil
import sys
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from helpers import QUIET, ROOT, noise, read_csv, read_json, spawn, write_edf
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.metrics import cohen_kappa_score, log_loss
from torch.nn import functional

import hypnotorch
from hypnotorch import HypnotorchError, RelativePositioningModule, SleepDataModule, StagingModule
from hypnotorch.data import Pairs, Preprocessing, Sequences
from hypnotorch.data.sources.simulated import Simulated
from hypnotorch.models import SleepStager, SleepTransformer

SIZES = {"n_chans": 1, "sfreq": 100, "n_times": 3000}
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.fixture
def simulated(home):
    keys = {
        "n_subjects": 5,
        "hours": 0.675,
        "root": home / "simulated",
        "cache_dir": home / "cache",
    }
    return partial(SleepDataModule, "simulated", channels=["EEG Fpz-Cz"], **keys)


def write_cohort(folder, ages, seed=0):
    """Nights of ten epochs, in which each epoch's offset in µV gives its night and its place."""
    for number in range(len(ages)):
        offsets = np.repeat(100 * number + 10 * np.arange(10), 3000)
        write_edf(f"{folder}/p{number}.edf", {"C4-M1": noise(300, seed=seed + number) + offsets})
        Path(f"{folder}/p{number}.txt").write_text("W\nN1\nN2\nN3\nR\n" * 2)
    rows = (f"p{n},s{n},{age},{'FM'[n % 2]}" for n, age in enumerate(ages))
    Path(folder, "manifest.csv").write_text("recording,subject,Age,sex\n" + "\n".join(rows))


def fit(module, data, **options):
    trainer = lightning.Trainer(**{"max_epochs": 1} | QUIET | options)
    trainer.fit(module, data)
    return trainer


def test_prepare_data_writes_the_store_and_setup_splits_by_subject():
    data = SleepDataModule(Simulated(n_subjects=3, n_nights=2, hours=0.1), test=[2], cache_dir="c")
    assert not list(Path().iterdir())
    data.prepare_data()
    assert len(list(Path("c").glob("*.h5"))) == 6
    data.setup("fit")
    assert (
        data.split.test == ["SIM02"]
        and sorted(s for part in data.split for s in part) == data.subjects
    )
    assert (data.n_chans, data.n_times, data.sfreq) == (1, 3000, 100)
    assert data.stage_names == ["W", "N1", "N2", "N3", "R"]


@pytest.mark.parametrize("sampling", [None, Sequences(length=4), Pairs(tau_neg_seconds=90)])
def test_a_batch_knows_whose_each_sample_is(sampling):
    ages = {"a": [30, "41.5", "n/a"], "b": [60, 70]}
    write_cohort("a", ages["a"])
    write_cohort("b", ages["b"], seed=9)
    raw = Preprocessing(normalize=None)
    data = SleepDataModule(
        ["a", "b"],
        sampling=sampling,
        preprocessing=raw,
        covariates=["age", "sex"],
        val=[],
        test=["b/s1"],
    )
    batches = [next(iter(data.train_dataloader())), next(iter(data.test_dataloader()))]
    for batch in batches:
        x, _ = batch
        numbers = [int(data.subjects[subject][-1]) for subject in batch.subject]
        offsets = 100 * np.array(numbers)[:, None] + 10 * batch.epoch.view(len(x), -1).numpy()
        np.testing.assert_allclose(x.mean(-1).view(len(x), -1), offsets, atol=2)
        cohorts = [data.cohorts[cohort] for cohort in batch.cohort]
        assert cohorts == [data.subjects[subject][0] for subject in batch.subject]
        expected = [
            str(ages[c][n]).replace("n/a", "nan") for c, n in zip(cohorts, numbers, strict=True)
        ]
        np.testing.assert_array_equal(batch.covariates["age"], np.array(expected, float))
        assert [data.categories["sex"][i] for i in batch.covariates["sex"]] == [
            "FM"[n % 2] for n in numbers
        ]


@pytest.mark.parametrize(
    ("ages", "name", "message"),
    [([30, 40, ">89"], "age", "also '>89'"), ([1, 2, 3], "bmi", "Age and sex")],
)
def test_an_unclear_covariate_is_refused(ages, name, message):
    write_cohort("a", ages)
    with pytest.raises(HypnotorchError, match=message):
        SleepDataModule("a", covariates=[name]).train_dataloader()


def test_a_folder_and_a_named_cohort_are_joined():
    write_cohort("lab", [30, 40])
    data = SleepDataModule(["lab", Simulated(n_subjects=2, hours=0.1)], val=[], test=["lab"])
    assert data.cohorts == ["lab", "simulated"] and data.split.test == ["lab/s0", "lab/s1"]
    assert {night.channels[0] for night in data.nights} == {"C4-M1", "EEG Fpz-Cz"}


class Plain(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.conv, self.head = torch.nn.Conv1d(1, 16, 50, 10), torch.nn.Linear(16, 5)

    def forward(self, x):
        return self.head(self.conv(x).square().mean(-1).log())

    def training_step(self, batch):
        x, stages = batch
        return functional.cross_entropy(self(x), stages)

    def validation_step(self, batch):
        x, stages = batch
        self.log("val/loss", functional.cross_entropy(self(x), stages, ignore_index=-1))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-2)


def test_a_plain_lightning_module_learns(simulated):
    torch.manual_seed(0)
    trainer = fit(Plain(), simulated(batch_size=16), max_epochs=5)
    assert trainer.callback_metrics["val/loss"] < 0.75 * np.log(5)


def test_a_checkpoint_loads_and_scores_once_the_data_has_gone(nights):
    shutil.copytree(nights, "psg")
    data = SleepDataModule("psg", channels=["EEG Pz-Oz"], preprocessing=Preprocessing(h_freq=30))
    module = StagingModule(
        SleepStager(**SIZES),
        lr=3e-3,
        optimizer=partial(torch.optim.AdamW, weight_decay=0.1),
        loss=partial(torch.nn.CrossEntropyLoss, label_smoothing=0.1),
    )
    saver = ModelCheckpoint("saved")
    trainer = fit(module, data, enable_checkpointing=True, callbacks=[saver])
    (shares,), (night,) = trainer.predict(module, data), data.prepared.part("test")
    for folder in ("psg", "data"):
        shutil.rmtree(folder)
    loaded = StagingModule.load_from_checkpoint(saver.best_model_path)
    assert (loaded.lr, loaded.hparams.optimizer.keywords) == (3e-3, {"weight_decay": 0.1})
    assert loaded.loss.custom.label_smoothing == 0.1
    torch.testing.assert_close(loaded.loss.weights, module.loss.weights)
    loaded.network.save_pretrained("mine")
    scored = hypnotorch.score(nights / f"{night.name}-PSG.edf", "mine")
    torch.testing.assert_close(torch.from_numpy(scored.probabilities), shares, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "place", ["network", "optimizer", "loss", "instantiator", "earlier release"]
)
def test_a_checkpoint_causes_no_import(trained, monkeypatch, place):
    Path("canary.py").write_text("open('imported', 'w').close()")
    monkeypatch.syspath_prepend(Path.cwd())
    saved = torch.load(trained / "checkpoints/best.ckpt")
    if place == "network":
        saved["model"]["network"] = {
            "name": "Subclass",
            "arguments": {"class": "canary.A", "options": {}},
        }
    elif place == "earlier release":
        job = saved["SleepDataModule"]["job"].replace("torch.optim.Adam", "canary.A")
        saved = {"format_version": 3, "job": job, "state_dict": saved["state_dict"]}
    elif place == "instantiator":  # Lightning's own loader imports this.
        saved["hyper_parameters"]["_instantiator"] = "canary.A"
    else:
        saved["hyper_parameters"][place] = {"_target_": "canary.A"}
    torch.save(saved, "forged.ckpt")
    if place == "instantiator":
        StagingModule.load_from_checkpoint("forged.ckpt")
    else:
        with pytest.raises(HypnotorchError, match="never loaded on a file's word"):
            StagingModule.load_from_checkpoint("forged.ckpt")
    assert not Path("imported").exists()


def test_a_runs_best_checkpoint_is_tested_by_a_plain_trainer(small, trained):
    module, data = hypnotorch.build(*small, "model=chambon")
    trainer, path = lightning.Trainer(**QUIET), trained / "checkpoints/best.ckpt"
    (tested,) = trainer.test(module, data, ckpt_path=path, verbose=False)
    metrics = read_json(trained / "metrics.json")["test"]
    assert tested == pytest.approx({name: metrics[name[5:]] for name in tested}, rel=1e-5)


def test_the_loss_is_one_number_in_the_history_and_the_summary(trained):
    metrics, rows = read_json(trained / "metrics.json"), read_csv(trained / "predictions.csv")
    best = min(float(row["val_loss"]) for row in read_csv(trained / "history.csv"))
    assert metrics["val"]["loss"] == pytest.approx(best, rel=1e-5)
    weights = read_json(trained / "model/config.json")["class_weights"]
    expert = [metrics["stages"].index(row["expert"]) for row in rows]
    shares = np.array([[float(row[f"p_{name}"]) for name in metrics["stages"]] for row in rows])
    loss = partial(log_loss, expert, shares / shares.sum(1, keepdims=True), labels=range(5))
    assert metrics["test"]["loss"] == pytest.approx(
        loss(sample_weight=np.take(weights, expert)), rel=1e-3
    )
    assert metrics["test"]["cross_entropy"] == pytest.approx(loss(), rel=1e-3)


def test_a_checkpoint_keeps_its_split_unless_another_is_asked_for(caplog):
    write_cohort("a", [1] * 5)
    module, first = StagingModule(SleepStager(**SIZES)), SleepDataModule("a")
    fit(module, first).save_checkpoint("saved.ckpt")
    write_cohort("a", [1] * 8)
    grown, other = SleepDataModule("a"), SleepDataModule("a", test=first.split.train[:1])
    assert grown.split.test != first.split.test
    for data in (grown, other):
        lightning.Trainer(**QUIET).test(module, data, ckpt_path="saved.ckpt", verbose=False)
    assert grown.split == first.split and other.split.test == first.split.train[:1]
    assert [
        w for w in other.prepared.warnings if "was trained on" in w
    ] and not grown.prepared.warnings


def test_a_probe_refuses_to_test_on_a_subject_of_the_pretext_task(simulated):
    encoder = SleepStager(**SIZES, embedding_size=8)
    fit(
        RelativePositioningModule(encoder),
        simulated(sampling=Pairs(samples_per_recording=4), val=[0], test=[1]),
    )
    with pytest.raises(HypnotorchError, match="was trained on SIM02"):
        fit(hypnotorch.LinearProbeModule(encoder), simulated(val=[0], test=[2]))


def test_a_new_network_measures_the_training_subjects(simulated):
    network = SleepTransformer(**SIZES, frame_blocks=1, epoch_blocks=1, feed_forward_size=8)
    fit(
        StagingModule(network),
        simulated(sampling=Sequences(length=3), batch_size=2),
        max_steps=1,
        limit_val_batches=0,
    )
    assert network.mean.abs().max() > 1


@pytest.mark.parametrize(
    ("make", "keys", "message"),
    [
        (lambda: StagingModule(SleepStager(**SIZES | {"n_chans": 2})), {}, "n_chans=data.n_chans"),
        (lambda: StagingModule(SleepStager(**SIZES)), {"stages": 3}, "has 5 outputs"),
        (lambda: StagingModule(SleepStager(**SIZES)), {"sampling": Pairs()}, "needs stages"),
        (lambda: RelativePositioningModule(SleepStager(**SIZES)), {}, "the sampling Pairs"),
        (lambda: StagingModule(torch.nn.Linear(1, 1)), {}, "CustomNetwork"),
        (lambda: StagingModule(SleepStager(**SIZES)), {"chanels": []}, "chanels"),
    ],
)
def test_what_does_not_fit_together_is_refused(simulated, make, keys, message):
    with pytest.raises(HypnotorchError, match=message):
        fit(make(), simulated(**keys))


class Tested(lightning.Callback):
    __test__ = False

    def on_test_end(self, trainer, module):
        Path("tested").write_text(str(float(trainer.callback_metrics["test/kappa"])))


class OwnScore(StagingModule):
    def validation_step(self, batch, batch_idx=0):
        self.log("val/loss", 7.0 + self.network.head.bias.sum() * 0 + self.seen)
        return super().validation_step(batch, batch_idx)

    def training_step(self, batch, batch_idx=0):
        self.seen.fill_(self.current_epoch)
        return self.loss(self(batch.x), batch.labels)

    def __init__(self, network, **options):
        super().__init__(network, **options)
        self.register_buffer("seen", torch.zeros(()))


@pytest.mark.slow
def test_a_run_has_a_test_loop_and_goes_by_what_its_module_logs(cli, small):
    own = [
        f"+callbacks.own._target_={__name__}.Tested",
        f"model.train._target_={__name__}.OwnScore",
    ]
    cli("train", *small, "model=chambon", *own, "trainer.max_epochs=2", "hydra.run.dir=run")
    metrics, history = read_json("run/metrics.json"), read_csv("run/history.csv")
    assert float(Path("tested").read_text()) == pytest.approx(metrics["test"]["kappa"])
    assert [(row["val_loss"], row["best"]) for row in history] == [
        ("7.0", "True"),
        ("8.0", "False"),
    ]
    assert metrics["val"]["loss"] == 7 and float(history[0]["train_loss"]) > 1


def manual_script(**trainer):
    """Return the manual's script for the cohort in PSGS, with other arguments for each Trainer."""
    script = re.search(r"```python\n(.*?)```", (ROOT / "docs/lightning.md").read_text(), re.DOTALL)[
        1
    ]
    arguments = ", ".join(f"{key}={value!r}" for key, value in trainer.items())
    return re.sub(r"max_epochs=\d\d", "max_epochs=2", script).replace(
        "Trainer(", f"Trainer({arguments}, "
    )


COUNT = """
import json
count = probe.scores.compute()["n_epochs"]
json.dump([count, data.split.test], open(f"n{trainer.global_rank}.json", "w"))
if trainer.is_global_zero:
    probe.network.save_pretrained("probe")
    json.dump(float(trainer.callback_metrics["test/kappa"]), open("kappa.json", "w"))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "trainer",
    [
        {"strategy": "ddp", "devices": 2},
        {"precision": "bf16-mixed", "gradient_clip_val": 0.5},
    ],
    ids=["ddp", "bf16 and clipping"],
)
def test_the_manuals_script_counts_each_test_epoch_once(nights, trainer):
    shutil.copytree(nights, "PSGS")
    script = manual_script(accelerator="cpu", **trainer).replace(
        "Pairs()", "Pairs(samples_per_recording=50)"
    )
    Path("script.py").write_text(script + COUNT)
    result = spawn(sys.executable, "script.py", env=os.environ | LOOPBACK)
    assert result.code == 0, result.err
    n_epochs, (subject,) = read_json("n0.json")
    night = nights / f"SC4{subject[-2:]}1E0-PSG.edf"
    scored = hypnotorch.score(
        night, "probe", hypnogram=night.with_name(f"{night.name[:7]}C-Hypnogram.edf")
    )
    assert n_epochs == 81 and read_json("kappa.json") == pytest.approx(
        scored.agreement["kappa"], abs=1e-6
    )
    assert len(hypnotorch.score(night, "my-model").stages) == 81


@pytest.mark.slow
def test_by_hand_chambon_reaches_the_commands_kappa_on_a_real_night(real):
    def by_hand(seed):
        torch.manual_seed(seed)
        steps = Preprocessing(sfreq=100, h_freq=30)
        data = SleepDataModule(real / "nights", preprocessing=steps, val=[], test=[22], seed=seed)
        module = StagingModule(SleepStager(**SIZES), lr=1e-3)
        (shares,), (night,) = (
            fit(module, data, max_epochs=30).predict(module, data),
            data.prepared.part("test"),
        )
        return cohen_kappa_score(
            night.stages[night.stages >= 0], shares.argmax(1)[night.stages >= 0]
        )

    def command(seed):
        keys = ["data=folder", f"data.root={real / 'nights'}", "data.split={val:[],test:[22]}"]
        run = hypnotorch.train(*keys, "model=chambon", "trainer.max_epochs=30", f"seed={seed}")
        return run.metrics["test"]["kappa"]

    ours, theirs = (np.mean([kappa(seed) for seed in range(2)]) for kappa in (by_hand, command))
    assert ours > 0.45 and ours == pytest.approx(theirs, abs=0.06)
