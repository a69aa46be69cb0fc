import itertools
from pathlib import Path

import pytest
import torch
from helpers import assert_same_runs, read_csv

from hypnotorch.runs import folder
from hypnotorch.training import checkpoints
from hypnotorch.training.resuming import ResumableCheckpoint

RUN = ["model=chambon", "trainer.max_epochs=4"]


@pytest.fixture
def written(monkeypatch):
    """The passes at which last.ckpt is written, on a disk where that takes 10 s and a pass 1 s."""
    passes, save, ticks = [], checkpoints.save_checkpoint, itertools.count()

    def slowly(checkpoint, path):
        if path.name == "last.ckpt":
            passes.append(len(checkpoint["history"]))
        save(checkpoint, path)

    clock = type("Clock", (), {"monotonic": lambda: next(ticks) / 3 + 10 * len(passes)})
    monkeypatch.setattr(checkpoints, "save_checkpoint", slowly)
    monkeypatch.setattr(checkpoints, "time", clock)
    return passes


@pytest.mark.slow
def test_slow_checkpoints_are_put_off_but_written_at_a_stop_and_at_the_end(
    cli, small, written, monkeypatch
):
    cli("train", *small, *RUN, "hydra.run.dir=whole")
    assert written == [1, 4]

    def terminate(callback, *_):
        if callback.state.passes == 3:
            raise KeyboardInterrupt(15)

    with monkeypatch.context() as patched:
        patched.setattr(ResumableCheckpoint, "on_train_batch_start", terminate)
        assert cli("train", *small, *RUN, "hydra.run.dir=run", fails=True).code == 143
    assert written[2:] == [1, 3]
    cli("train", "resume=run")
    assert_same_runs("whole", "run")
    best = torch.load("run/checkpoints/best.ckpt", weights_only=True)
    assert best["final"] == ["train", 4]


@pytest.mark.slow
def test_a_history_that_is_open_in_a_spreadsheet_stops_nothing(cli, small, monkeypatch):
    write = folder.write_records

    def as_on_windows(path, rows):
        if path.exists():
            raise PermissionError(13, "Access is denied")
        write(path, rows)

    monkeypatch.setattr(folder, "write_records", as_on_windows)
    assert "open elsewhere" in cli("train", *small, *RUN, "hydra.run.dir=run").err
    assert len(read_csv("run/history-whole.csv")) == 4 and Path("run/metrics.json").exists()
