import signal
import subprocess
import time
from pathlib import Path

import pytest
from helpers import COMMAND, NARROW, assert_same_runs, read_csv, spawn

from hypnotorch.tasks import probe
from hypnotorch.training.resuming import ResumableCheckpoint

DEEP = ["model=deepsleepnet", *NARROW["deepsleepnet"], "trainer.max_epochs=3"]
PLATEAU = [
    "model=chambon",
    "model.train.patience=4",
    "+model.train.plateau={factor:0.5,patience:2}",
    "model.train.optimizer.lr=0.03",
    "data.num_workers=1",
]
PRETEXT = ["ssl=relative_positioning", "ssl.samples_per_recording=40", "trainer.max_epochs=3"]
USLEEP = [
    "model=usleep",
    *NARROW["usleep"],
    "trainer.max_epochs=3",
    "trainer.limit_train_batches=2",
]


@pytest.fixture(autouse=True)
def heed_interrupts():
    """A script's background job starts with SIGINT ignored, and so would its children."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize(
    "recipe",
    [DEEP, *(pytest.param(recipe, marks=pytest.mark.slow) for recipe in (PLATEAU, USLEEP))],
    ids=["two phases", "plateau", "usleep"],
)
@pytest.mark.slow
def test_a_run_stopped_in_every_pass_ends_as_one_never_stopped(cli, small, monkeypatch, recipe):
    cli("train", *small, *recipe, "hydra.run.dir=whole")
    end, stopped = ResumableCheckpoint.on_train_batch_start, set()

    def stop_once(callback, *arguments):
        if (where := (callback.recipe.phase, callback.state.passes)) not in stopped:
            stopped.add(where)
            raise KeyboardInterrupt
        end(callback, *arguments)

    monkeypatch.setattr(ResumableCheckpoint, "on_train_batch_start", stop_once)
    result = cli("train", *small, *recipe, "hydra.run.dir=broken", fails=True)
    assert result.code == 130 and "resume=broken" in result.err
    for remaining in reversed(range(len(read_csv("whole/history.csv")))):
        cli("train", "resume=broken", fails=remaining > 0)
    assert_same_runs("whole", "broken")
    cli("train", "resume=broken")
    assert_same_runs("whole", "broken")


@pytest.mark.slow
def test_a_run_stopped_in_the_probe_does_not_repeat_the_pretext(cli, small, monkeypatch):
    cli("train", *small, *PRETEXT, "hydra.run.dir=whole")
    with monkeypatch.context() as patched:
        patched.setattr(
            probe, "fit_logistic_regression", lambda *_: signal.raise_signal(signal.SIGINT)
        )
        cli("train", *small, *PRETEXT, "hydra.run.dir=broken", fails=True)
    assert "pretext 3/3" not in cli("train", "resume=broken").err
    assert_same_runs("whole", "broken")


@pytest.mark.slow
def test_a_resumed_run_takes_more_passes_but_no_other_config(cli, small):
    cli("train", *small, "model=chambon", "trainer.max_epochs=1", "hydra.run.dir=run")
    assert "seed cannot be given" in cli("train", "resume=run", "seed=4", fails=True).err
    cli("train", *small, "model=chambon", "resume=run", "trainer.max_epochs=2")
    assert len(read_csv("run/history.csv")) == 2
    Path("run/checkpoints/last.ckpt").write_bytes(b"half")
    assert "last.ckpt is damaged" in cli("train", "resume=run", fails=True).err


def kill_at(marker, number, *arguments):
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, text=True)
    assert any(line.startswith(marker) for line in process.stderr)
    time.sleep(0.02)
    process.send_signal(number)
    rest = process.communicate(timeout=120)[1]
    assert process.returncode != 0 and "Traceback" not in rest
    return rest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "markers"),
    [
        (DEEP, ["pretrain 1/3", "train 1/3"]),
        (PRETEXT, ["pretext 1/3", "Fitting the linear"]),
        ([*DEEP, "trainer=ddp_cpu"], ["pretrain 1/3"]),
    ],
    ids=["deepsleepnet", "pretext and probe", "ddp"],
)
def test_a_run_killed_in_each_phase_ends_with_the_same_weights(small, recipe, markers):
    assert spawn(*COMMAND, *small, *recipe, "hydra.run.dir=whole").code == 0
    command = [*small, *recipe, "hydra.run.dir=killed"]
    for marker in markers:
        kill_at(marker, signal.SIGKILL, *command)
        command = ["resume=killed"]
    assert not Path("killed/metrics.json").exists()
    assert spawn(*COMMAND, "resume=killed").code == 0
    assert_same_runs("whole", "killed")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_run_with_the_way_to_go_on(cli, small, number):
    assert "resume=run" in kill_at("pretrain 1/3", number, *small, *DEEP, "hydra.run.dir=run")
    cli("train", "resume=run")
    assert len(read_csv("run/history.csv")) == 6
