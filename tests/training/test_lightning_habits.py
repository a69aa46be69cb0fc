"""Callbacks, trainer keys, schedulers, losses and augmentations, each with its effect."""

import math
from pathlib import Path
from typing import ClassVar

import lightning
import pytest
import torch
from helpers import NARROW, ROOT, assert_same_runs, read_csv, read_json
from lightning.pytorch.loggers import Logger
from safetensors.torch import load_file
from torch.nn import functional

import hypnotorch
from hypnotorch.training.resuming import ResumableCheckpoint

pytestmark = pytest.mark.slow

CALLBACKS, SCHEDULERS = "lightning.pytorch.callbacks", "torch.optim.lr_scheduler"
RUN = ["model=chambon", "hydra.run.dir=run"]


class Spy(lightning.Callback):
    seen: ClassVar[list] = []

    def on_train_epoch_end(self, trainer, task):
        weights = task.network.head.weight.detach().clone()
        self.seen.append((trainer, dict(trainer.callback_metrics), weights))


class Focal(torch.nn.Module):
    def forward(self, logits, labels):
        losses = functional.cross_entropy(logits, labels, reduction="none")
        return (1 - (-losses).exp()) ** 2 * losses


class Hoarder(lightning.Callback):
    def state_dict(self):
        return {"kept": [Focal()]}


def silence(x, rng):
    return x * 0


@pytest.fixture
def seen(monkeypatch):
    monkeypatch.setattr(Spy, "seen", [])
    return Spy.seen


def column(name, path="run/history.csv"):
    return [float(row[name]) for row in read_csv(path) if row[name]]


@pytest.mark.parametrize(
    "override",
    [
        f"+callbacks.spy._target_={__name__}.Spy",
        f"+trainer.callbacks=[{{_target_:{__name__}.Spy}}]",
    ],
)
def test_a_callback_sees_the_scores_and_a_real_logger(cli, small, seen, override):
    cli("train", *small, *RUN, override, "trainer.max_epochs=2")
    assert [float(m["val/kappa"]) for _, m, _ in seen] == pytest.approx(column("val_kappa"))
    assert isinstance(seen[0][0].logger, Logger)
    assert len(column("train/loss", "run/steps/version_0/metrics.csv")) == 8


def test_early_stopping_stops_and_stays_stopped(cli, small):
    stop = f"{{_target_:{CALLBACKS}.EarlyStopping,monitor:val/loss,min_delta:9,patience:2}}"
    cli("train", *small, *RUN, f"+callbacks.stop={stop}")
    cli("train", "resume=run")
    assert len(column("epoch")) == 3


def test_the_examples_callback_and_source_work(cli, nights):
    mine = ["--config-dir", ROOT / "docs/examples/my_configs", "data=first_nights"]
    goal = "+callbacks.goal={_target_:good_enough.GoodEnough,kappa:0.2}"
    cli("train", *mine, f"data.root={nights}", *RUN, goal)
    *before, last = column("val_kappa")
    assert (
        max(before, default=0) < 0.2 <= last and read_json("run/split.json")["test"][0].isdecimal()
    )


def test_model_checkpoint_keeps_its_files_apart_from_ours(cli, small):
    keep = f"{{_target_:{CALLBACKS}.ModelCheckpoint,monitor:val/loss,save_top_k:2,save_last:true}}"
    cli("train", *small, *RUN, f"+callbacks.keep={keep}", "trainer.max_epochs=3")
    assert len(list(Path("run/checkpoints/train").glob("*.ckpt"))) == 3
    assert len(torch.load("run/checkpoints/last.ckpt", weights_only=True)["history"]) == 3


def test_averaged_weights_are_the_ones_exported(cli, small, seen):
    options = [f"+callbacks.spy._target_={__name__}.Spy", "trainer.limit_train_batches=1"]
    averaging = f"+callbacks.mean._target_={CALLBACKS}.WeightAveraging"
    cli("train", *small, *RUN, *options, averaging, "trainer.max_epochs=3")
    mean = torch.stack([weights for *_, weights in seen]).mean(0)
    for _ in range(2):
        torch.testing.assert_close(load_file("run/model/model.safetensors")["head.weight"], mean)
        cli("train", "resume=run")


def test_stochastic_weight_averaging_runs_with_batch_norm(cli, small):
    options = "swa_lrs:0.01,swa_epoch_start:1,annealing_epochs:1"
    swa = f"{{_target_:{CALLBACKS}.StochasticWeightAveraging,{options}}}"
    cli("train", *small, "model=embedder", RUN[1], f"+callbacks.swa={swa}", "trainer.max_epochs=3")
    assert column("lr")[2] == pytest.approx(0.01)
    cli("train", "resume=run")


def test_the_rate_falls_by_pass_and_tensorboard_sees_it(cli, small):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    cli(
        "train",
        *small,
        *NARROW["sleepstager"],
        RUN[1],
        "trainer.max_epochs=3",
        "logger=tensorboard",
        f"+callbacks.lr._target_={CALLBACKS}.LearningRateMonitor",
        f"++model.train.scheduler={{_target_:{SCHEDULERS}.CosineAnnealingLR,T_max:30}}",
    )
    cosine = [1e-4 * (1 + math.cos(math.pi * n / 30)) / 2 for n in range(3)]
    assert column("lr") == pytest.approx(cosine)
    events = EventAccumulator("run/tensorboard").Reload()
    assert [point.value for point in events.Scalars("lr-AdamW/pg1")] == pytest.approx(cosine)
    kappa = read_json("run/metrics.json")["test"]["kappa"]
    assert events.Scalars("test/kappa")[0].value == pytest.approx(kappa)
    assert len(events.Scalars("train/loss")) == 12 and "figures/curves" in events.Tags()["images"]


@pytest.mark.parametrize(
    ("scheduler", "rates"),
    [
        ("ExponentialLR,gamma:0.5,interval:step", [1e-3, 1e-3 / 16, 1e-3 / 256]),
        ("StepLR,step_size:1,gamma:0.5", [1e-3, 5e-4, 2.5e-4]),
        ("ReduceLROnPlateau,patience:0,threshold:0.9,factor:0.5", [1e-3, 1e-3, 5e-4]),
        pytest.param("OneCycleLR,max_lr:0.025,interval:step", [1e-3], marks=pytest.mark.slow),
    ],
)
def test_a_scheduler_and_a_loss_survive_a_resume(cli, small, monkeypatch, scheduler, rates):
    recipe = [
        *small,
        "model=chambon",
        "trainer.max_epochs=3",
        f"data.num_workers={int('OneCycle' in scheduler)}",
        f"model.train.scheduler={{_target_:{SCHEDULERS}.{scheduler}}}",
        "model.train.loss={_target_:torch.nn.CrossEntropyLoss,label_smoothing:0.1}",
        "model.train.augmentations=[{_target_:hypnotorch.data.augmentations.Noise}]",
    ]
    cli("train", *recipe, "hydra.run.dir=whole")
    assert column("lr", "whole/history.csv")[: len(rates)] == pytest.approx(rates)

    def stop(callback, *_):
        if callback.state.passes == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(ResumableCheckpoint, "on_train_batch_start", stop)
        cli("train", *recipe, "hydra.run.dir=broken", fails=True)
    cli("train", "resume=broken")
    assert_same_runs("whole", "broken")


def test_a_loss_gets_the_class_weights_and_no_unscored_epoch(small):
    smooth = "++model.train.loss={_target_:torch.nn.CrossEntropyLoss,label_smoothing:0.1}"
    task, data = hypnotorch.build(*small, "model=chambon", smooth)
    counts = torch.from_numpy(data.prepared.training_labels(0)).long().bincount()
    logits, labels = torch.randn(6, 5), torch.tensor([0, -1, 2, 4, -1, 1])
    expected = functional.cross_entropy(
        logits, labels, counts.sum() / 5 / counts, ignore_index=-1, label_smoothing=0.1
    )
    torch.testing.assert_close(task.loss(logits, labels), expected)

    focal = [*small, "model=chambon", f"model.train.loss={{_target_:{__name__}.Focal}}"]
    with pytest.raises(hypnotorch.HypnotorchError, match="class_weights=false"):
        hypnotorch.build(*focal)
    task, _ = hypnotorch.build(*focal, "model.train.class_weights=false")
    scored = labels >= 0
    torch.testing.assert_close(
        task.loss(logits, labels), Focal()(logits[scored], labels[scored]).mean()
    )


@pytest.mark.parametrize(("task", "key"), [("model=chambon", "model.train"), ("ssl=cpc", "ssl")])
def test_the_users_augmentation_changes_training_batches_only(small, task, key):
    _, data = hypnotorch.build(
        *small, task, f"{key}.augmentations=[{{_target_:{__name__}.silence}}]"
    )
    assert not next(iter(data.train_dataloader()))[0].any()
    assert next(iter(data.val_dataloader()))[0].any()


def test_a_scheduler_that_sets_the_rates_keeps_the_encoders_ratio(cli, small, seen):
    cycle = f"model.train.scheduler={{_target_:{SCHEDULERS}.OneCycleLR,max_lr:0.01,interval:step}}"
    options = ["model.train.encoder_lr=1e-5", f"+callbacks.spy._target_={__name__}.Spy"]
    cli("train", *small, *RUN, cycle, *options, "trainer.max_epochs=1")
    peaks = [group["max_lr"] for group in seen[0][0].optimizers[0].param_groups]
    assert peaks == pytest.approx([0.01, 0.01, 1e-4, 1e-4])


@pytest.mark.parametrize("limit", ["max_steps=6", "max_time={seconds:0.000001}"])
def test_a_run_that_a_limit_ended_goes_on_exactly(cli, small, limit):
    cli("train", *small, "model=chambon", "trainer.max_epochs=2", "hydra.run.dir=whole")
    cli("train", *small, *RUN, "trainer.max_epochs=2", f"+trainer.{limit}")
    cli("train", "resume=run", f"+trainer.{limit.partition('=')[0]}=null")
    assert_same_runs("whole", "run")


def test_objects_and_limits_under_trainer_take_effect(cli, small):
    profiler = "+trainer.profiler={_target_:lightning.pytorch.profilers.SimpleProfiler}"
    limits = ["+trainer.max_steps=6", "+trainer.enable_checkpointing=false"]
    cli("train", *small, *RUN, profiler, *limits, "+trainer.num_sanity_val_steps=1")
    assert "training_step" in Path("run/profile/fit-train.txt").read_text()
    assert len(column("epoch")) == 2 and not Path("run/checkpoints").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+trainer.limit_test_batches=1", "would have no effect"),
        ("+trainer.limit_test_batches=0", "would have no effect"),
        (
            "model.train.loss={_target_:torch.nn.BCEWithLogitsLoss}",
            "cannot take logits of (items, 5)",
        ),
        (
            f"model.train.scheduler={{_target_:{SCHEDULERS}.OneCycleLR,max_lr:1,total_steps:9}}",
            "planned for 9 steps",
        ),
        ("+trainer.default_root_dir=x", "hydra.run.dir"),
        ("+trainer.strategy=ddp_spawn", "must be DDP in processes of its own"),
        ("+callbacks.a._target_=no.such.Thing", "callbacks.a cannot be built"),
        ("+callbacks.a._target_=collections.Counter", "is no callback"),
        (f"+callbacks.a._target_={__name__}.Hoarder", "holds a Focal"),
        ("+callbacks.a.patience=3", "needs a _target_"),
        (f"+callbacks.a={{_target_:{CALLBACKS}.EarlyStopping,monitor:val_loss}}", "val/loss"),
        (f"model.train.scheduler={{_target_:{SCHEDULERS}.StepLR}}", "step_size"),
        (
            f"model.train.scheduler={{_target_:{SCHEDULERS}.StepLR,interval:day}}",
            "scheduler.interval",
        ),
        ("model.train.loss={_target_:torch.nn.CrossEntropyLoss,smooth:1}", "smooth"),
        (
            "model.train.augmentations=[{_target_:torch.nn.Dropout}]",
            "a sample and a NumPy generator",
        ),
        (
            "model.train.augmentations=[{_target_:hypnotorch.data.augmentations.Gain,most:0}]",
            "most",
        ),
    ],
)
def test_what_cannot_take_effect_is_refused_with_the_reason(cli, small, override, message):
    assert message in cli("train", *small, *RUN, override, fails=True).err
