import logging
import os
import signal
import sys
import warnings
from pathlib import Path

import hydra
import lightning
import pytest
import torch
from helpers import NARROW, QUIET, ROOT, read_json, spawn
from lightning.pytorch.callbacks import EarlyStopping
from sklearn.metrics import cohen_kappa_score

import hypnotorch


def process_settings():
    loggers = [logging.getLogger(n) for n in ("", "hypnotorch", "lightning.pytorch")]
    return [
        dict(os.environ),
        list(sys.path),
        list(warnings.filters),
        [(logger.level, list(logger.handlers), logger.propagate) for logger in loggers],
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        torch.get_rng_state().tolist(),
        (torch.get_num_threads(), torch.are_deterministic_algorithms_enabled(), Path.cwd()),
    ]


def test_train_returns_the_run_and_changes_nothing_in_the_process(small, nights):
    train, examples = hypnotorch.train, ROOT / "docs/examples/my_configs"
    before = process_settings()
    run = train(
        *small,
        "model=tiny",
        "trainer.max_epochs=1",
        "trainer.deterministic=true",
        config_dir=examples,
    )
    assert process_settings() == before
    assert run.metrics == read_json(run.folder / "metrics.json")
    assert len(hypnotorch.score(nights / "SC4001E0-PSG.edf", run.model).stages) == 81


@pytest.mark.parametrize("override", ["model=nothing", "trainer.max_epochs=0", "-m", "seed"])
def test_a_mistake_raises_our_error_even_inside_another_hydra_program(small, override):
    with hydra.initialize_config_dir(str(Path.cwd()), version_base="1.3"):
        for function in (hypnotorch.train, hypnotorch.build):
            with pytest.raises(hypnotorch.HypnotorchError):
                function(*small, override)
        assert hydra.compose(overrides=["+mine=1"]) == {"mine": 1}


def test_the_users_trainer_fits_tests_and_predicts(small, nights):
    task, data = hypnotorch.build("model=chambon", *small)
    assert next(iter(data.train_dataloader()))[0].shape == (64, 1, 2, 3000)
    trainer = lightning.Trainer(
        max_epochs=5, callbacks=[EarlyStopping("val/loss", min_delta=9, patience=2)], **QUIET
    )
    trainer.fit(task, datamodule=data)
    assert trainer.current_epoch == 3 and {"train/loss", "val/kappa"} <= {*trainer.callback_metrics}
    (tested,) = trainer.test(task, datamodule=data, verbose=False)
    (shares,), (night,) = trainer.predict(task, datamodule=data), data.prepared.part("test")
    assert tested["test/kappa"] == pytest.approx(cohen_kappa_score(night.stages, shares.argmax(1)))
    task.network.save_pretrained("my-model")
    scored = hypnotorch.score(nights / f"{night.name}-PSG.edf", "my-model")
    torch.testing.assert_close(torch.from_numpy(scored.probabilities), shares, atol=1e-5, rtol=0)


def test_earlier_phases_share_the_network_and_the_datamodule(small):
    task, data = hypnotorch.build("model=deepsleepnet", *NARROW["deepsleepnet"], *small)
    changed = []
    for phase in (*task.earlier_phases, task):
        before = task.network.head.weight.clone(), task.network.small[0][0].weight.clone()
        lightning.Trainer(max_steps=1, limit_val_batches=0, **QUIET).fit(phase, datamodule=data)
        after = task.network.head.weight, task.network.small[0][0].weight
        changed.append([not torch.equal(*pair) for pair in zip(before, after, strict=True)])
    assert changed == [[False, True], [True, True]]


OWN_DDP = """
import json, sys, lightning, hypnotorch
split = ["data.split.test=[1,2,3]", "data.split.val=[0]"]
task, data = hypnotorch.build("model=chambon", "data.batch_size=1", *split, *sys.argv[1:])
trainer = lightning.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=1)
trainer.fit(task, datamodule=data)
scores = trainer.test(task, datamodule=data)[0]
if trainer.is_global_zero:
    task.network.save_pretrained("mine")
    json.dump(scores | {"steps": trainer.global_step}, open("scores.json", "w"))
"""


@pytest.mark.slow
def test_lightnings_own_ddp_shares_out_each_epoch_once(cli, small):
    Path("script.py").write_text(OWN_DDP)
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    result = spawn(sys.executable, "script.py", *small, env=os.environ | loopback)
    assert result.code == 0, result.err
    cli("evaluate", "mine", *small, "data.subjects=[1,2,3]", "hydra.run.dir=one")
    scores = read_json("scores.json")
    assert scores["steps"] == 41  # half of one night's 81 epochs
    assert scores["test/kappa"] == pytest.approx(
        read_json("one/metrics.json")["test"]["kappa"], abs=1e-6
    )
