"""Requeued jobs, restarted sweeps, launchers, searches and other platforms."""

import gc
import os
import subprocess
import sys
import threading
import weakref
from pathlib import Path

import filelock
import pytest
import torch
from helpers import COMMAND, ROOT, assert_same_runs, read_json, spawn
from omegaconf import OmegaConf

from hypnotorch.experiments import compose
from hypnotorch.tasks.staging import StagingModule
from hypnotorch.training import ranks
from hypnotorch.training.devices import Devices
from hypnotorch.training.resuming import ResumableCheckpoint

pytestmark = pytest.mark.slow

QUICK = ["model=chambon", "trainer.max_epochs=2"]
IMPATIENT = """
import sys
from hypnotorch.cli.main import main
from hypnotorch.runs import folder
folder._LOCK_SECONDS = 0
sys.exit(main(sys.argv[1:]))
"""
SRUN = {
    "SLURM_NTASKS": "4",
    "SLURM_STEP_ID": "0",
    "SLURM_JOB_NAME": "a",
    "SLURM_PROCID": "2",
    "SLURM_NNODES": "1",
}
TORCHRUN = {
    "TORCHELASTIC_RUN_ID": "a",
    "RANK": "0",
    "LOCAL_RANK": "0",
    "WORLD_SIZE": "2",
    "LOCAL_WORLD_SIZE": "2",
}


def stop_in_second_pass(patched, after=0):
    phases = []

    def stop(callback, *_):
        phases.extend([callback] if callback not in phases else [])
        if len(phases) > after and callback.state.passes == 1:
            raise KeyboardInterrupt

    patched.setattr(ResumableCheckpoint, "on_train_batch_start", stop)


def test_a_sweep_started_again_keeps_finished_jobs_and_resumes_the_rest(cli, small, monkeypatch):
    sweep = ["train", "-m", *small, *QUICK, "seed=0,1", "hydra.sweep.dir=s"]
    with monkeypatch.context() as patched:
        stop_in_second_pass(patched, after=1)
        cli(*sweep, fails=True)
    finished, begun = Path("s/0/metrics.json").stat().st_mtime_ns, read_json("s/1/run.json")["id"]
    said = cli(*sweep).err
    assert "s/0 has finished already" in said and "Resuming after pass 1" in said
    assert Path("s/0/metrics.json").stat().st_mtime_ns == finished
    assert read_json("s/1/run.json")["id"] == begun
    cli("train", *small, *QUICK, "seed=1", "hydra.run.dir=whole")
    assert_same_runs("whole", "s/1")
    assert "differs in data.batch_size" in cli(*sweep, "data.batch_size=8", fails=True).err


@pytest.mark.parametrize("again", [["-m", "hydra.sweep.dir=s"], ["resume=s/0"]])
def test_a_run_that_is_still_going_is_not_resumed(cli, small, monkeypatch, again):
    second = []

    def start_again(*_):
        if not second:
            command = [sys.executable, "-c", IMPATIENT, "train", *again[:1], *small, *QUICK]
            second.append(subprocess.run([*command, *again[1:]], capture_output=True, text=True))

    monkeypatch.setattr(ResumableCheckpoint, "on_train_batch_start", start_again)
    cli("train", "-m", *small, *QUICK, "hydra.sweep.dir=s")
    assert second[0].returncode and "s/0 holds a run that is still going" in second[0].stderr
    assert "Traceback" not in second[0].stderr and Path("s/0/metrics.json").exists()


def test_a_file_system_without_locks_does_not_stop_a_run(cli, small, monkeypatch):
    acquire, refused = filelock.FileLock.acquire, []

    def unsupported(lock, *arguments, **options):
        if Path(lock.lock_file).parent.name == "run":
            refused.append(lock)
            raise NotImplementedError
        return acquire(lock, *arguments, **options)

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    cli("train", *small, *QUICK, "hydra.run.dir=run")
    assert refused and Path("run/metrics.json").exists()


def test_a_sweep_of_evaluations_can_be_started_again(cli, small, trained):
    sweep = ["evaluate", trained, "-m", *small, "data.subjects=[0]", "hydra.sweep.dir=s"]
    cli(*sweep)
    assert "has finished already" in cli(*sweep).err


def test_a_rank_whose_job_fails_never_joins_the_others_with_its_next(cli, small, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "0")
    with pytest.raises(SystemExit):
        cli("train", "-m", *small, *QUICK, "data.split.test=[77],[0]", "hydra.sweep.dir=s")
    assert not Path("s/1").exists()


def test_a_requeued_job_resumes_by_itself(cli, small, monkeypatch):
    command = ["train", *small, *QUICK, "hydra.run.dir=run"]
    with monkeypatch.context() as patched:
        stop_in_second_pass(patched)
        cli(*command, fails=True)
    assert "already holds a run" in cli(*command, fails=True).err
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "Resuming after pass 1" in cli(*command).err


def test_a_job_out_of_memory_is_reported_at_once_and_frees_its_tensors(cli, small, monkeypatch):
    step, held = StagingModule.training_step, []

    def starved(task, batch, _):
        if not held:
            tensor = torch.zeros(10)
            held.append(weakref.ref(tensor))
            raise torch.OutOfMemoryError("CUDA out of memory")
        assert held[0]() is None
        return step(task, batch)

    monkeypatch.setattr(StagingModule, "training_step", starved)
    gc.collect()
    said = cli("train", "-m", *small, *QUICK, "seed=0,1", "hydra.sweep.dir=s", fails=True).err
    assert said.index("Job 0: There is not enough memory") < said.index("train 1/2")
    assert Path("s/1/metrics.json").exists()


@pytest.mark.parametrize(
    ("variables", "trainer", "advice"),
    [
        (SRUN, "cpu", "not --gpus-per-task"),
        (SRUN, "ddp_cpu", "trainer.devices=4 trainer.num_nodes=1"),
        (TORCHRUN, "cpu", "torchrun started 2 tasks"),
        (TORCHRUN | {"WORLD_SIZE": "1", "LOCAL_WORLD_SIZE": "1"}, "ddp_cpu", "trainer.devices=1"),
        (TORCHRUN | {"LOCAL_WORLD_SIZE": "1"}, "ddp_cpu", "trainer.devices=1 trainer.num_nodes=2"),
    ],
)
def test_another_count_than_the_launchers_is_refused_before_any_work(
    cli, monkeypatch, variables, trainer, advice
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert advice in cli("train", "data=simulated", f"trainer={trainer}", fails=True).err
    assert not Path("data").exists()


def test_an_error_is_not_held_up_by_ranks_that_never_answer(monkeypatch):
    never, calls = threading.Event(), []
    monkeypatch.setenv("LOCAL_RANK", "0")
    monkeypatch.setattr(ranks, "_LEAVING_SECONDS", 0.2)
    monkeypatch.setattr(ranks.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(ranks.distributed, "get_backend", lambda: "nccl")
    monkeypatch.setattr(ranks.distributed, "destroy_process_group", lambda: calls.append("destroy"))
    monkeypatch.setattr(
        ranks.distributed.distributed_c10d,
        "_abort_process_group",
        lambda: calls.append("abort") or never.wait(60),
    )
    with pytest.raises(ValueError, match="true error"), ranks.all_ranks(Devices("cuda", 2), ""):
        raise ValueError("the true error")
    assert calls == ["abort"]
    never.set()


def test_torchrun_runs_every_job_of_a_sweep(small):
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-endpoint=127.0.0.1:0",
        "--rdzv-backend=c10d",
        "--local-addr=127.0.0.1",
    ]
    sweep = ["-m", *small, *QUICK, "trainer=ddp_cpu", "seed=0,1,2", "hydra.sweep.dir=s"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    result = spawn(*launcher, "--", COMMAND[1], *sweep, env=os.environ | loopback)
    assert result.code == 0 and result.err.count("train 2/2") == 3, result.err
    assert len(list(Path("s").glob("*/metrics.json"))) == 3


def test_a_search_outlasts_a_nan_trial_and_keeps_its_study(cli, small):
    import optuna

    search = [
        "train",
        "-m",
        "hydra/sweeper=optuna",
        "hydra/sweeper/sampler=grid",
        *small,
        *QUICK,
        "hydra.sweeper.n_jobs=1",
        "hydra.sweeper.study_name=a",
        "hydra.sweeper.storage=sqlite:///study.db",
    ]
    said = cli(*search, "model.train.optimizer.lr=1e30,1e-3", "hydra.sweep.dir=s").err
    assert "NaN" in said and "1 failed trial" in said
    assert OmegaConf.load("s/optimization_results.yaml").best_params == {
        "model.train.optimizer.lr": 1e-3
    }
    assert len(optuna.load_study("a", "sqlite:///study.db").trials) == 2
    hopeless = [*search[:-1], "model.train.optimizer.lr=1e30,1e31", "hydra.sweep.dir=t"]
    assert "The first error: The loss became NaN" in cli(*hopeless, fails=True).err


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("D:\\psg\\", "D:\\psg\\"),
        ("\\\\server\\Bob's (old)\\", "\\\\server\\Bob's (old)\\"),
        ("[D:\\a b\\,été]", ["D:\\a b\\", "été"]),
    ],
)
def test_a_windows_path_arrives_as_typed(typed, meant):
    arguments = compose.prepare_overrides(["data=folder", f"data.root={typed}"], [], sweeping=False)
    assert compose.compose(arguments).data.root == meant


def test_make_names_an_unsupported_python_before_it_installs():
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        Path(name).write_bytes((ROOT / name).read_bytes())
    fake = Path("python").absolute()
    fake.write_text(
        f"#!{sys.executable}\nimport sys\nsys.version_info = (3, 14, 0)\nexec(sys.argv[2])\n"
    )
    fake.chmod(0o755)
    result = spawn("make", "install", f"PYTHON={fake}")
    assert result.code != 0 and "3.11 to 3.13" in result.err and not Path(".venv").exists()


@pytest.mark.parametrize(
    "override", ["trainer.max_epochs=0", "model.train.optimizer.lr=-1", "data.stages=7"]
)
def test_an_impossible_value_is_reported_before_torch_loads(override):
    script = (
        "import sys; from hypnotorch.cli.main import main; main(); print('torch' in sys.modules)"
    )
    result = spawn(
        sys.executable, "-c", script, "train", override, "data.mirror=http://127.0.0.1:9"
    )
    assert "is not possible" in result.err and result.out == "False\n"
