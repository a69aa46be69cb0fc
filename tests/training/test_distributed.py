import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import COMMAND, INSTALLED, NARROW, read_csv, read_json, spawn

# One validation night and three test nights of 81 epochs: two ranks divide neither.
UNEVEN = [
    "data.split.val=[0]",
    "data.split.test=[1,2,3]",
    "trainer=ddp_cpu",
    "trainer.max_epochs=1",
]


@pytest.mark.slow
def test_two_processes_score_the_same_weights_as_one(cli, small):
    options = ["model=embedder", "model.train.class_weights=false", "hydra.run.dir=two"]
    result = spawn(INSTALLED, "train", *small, *UNEVEN, *options)
    assert result.code == 0 and result.err.count("train 1/1") == 1, result.err
    cli("evaluate", "two/model", *small, "data.subjects=[1,2,3]", "hydra.run.dir=one")
    two = read_json("two/metrics.json")
    assert two["test"] == read_json("one/metrics.json")["test"] and two["test"]["n_epochs"] == 243
    (row,) = read_csv("two/history.csv")  # from the two ranks' summed counts
    assert (float(row["val_loss"]), float(row["val_kappa"])) == pytest.approx(
        (two["val"]["loss"], two["val"]["kappa"])
    )


@pytest.mark.slow
def test_every_rank_runs_the_right_job_of_a_sweep(small):
    tasks = [
        "ssl=none,temporal_shuffling",
        "model=deepsleepnet",
        *NARROW["deepsleepnet"],
        "ssl.samples_per_recording=21",
        "ssl.batch_size=8",
    ]
    result = spawn(*COMMAND, "-m", *small, *UNEVEN, *tasks, "hydra.sweep.dir=sweep")
    assert result.code == 0, result.err
    assert sorted(path.name for path in Path("sweep").iterdir()) == ["0", "1", "multirun.yaml"]
    histories = [read_csv(f"sweep/{job}/history.csv") for job in (0, 1)]
    assert [[row["phase"] for row in rows] for rows in histories] == [
        ["pretrain", "train"],
        ["pretext"],
    ]
    pretext = read_json("sweep/1/metrics.json")["pretext"]["val"]
    assert (
        float(histories[1][0]["val_loss"]) == pytest.approx(pretext["loss"])
        and pretext["n_samples"] == 21
    )


@pytest.mark.slow
def test_usleep_and_a_lone_probe_run_under_ddp(small, trained):
    for extra in (
        ["model=usleep", *NARROW["usleep"]],
        ["ssl=linear_probe", f"ssl.encoder={trained / 'model'}"],
    ):
        result = spawn(*COMMAND, *small, "trainer=ddp_cpu", "trainer.max_epochs=1", *extra)
        assert result.code == 0 and "Report" in result.out, result.err


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["nodes", "srun", "torchrun"])
def test_ranks_started_from_outside_train_together_and_only_the_first_writes(small, launcher):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    slurm = {
        "SLURM_NTASKS": "2",
        "SLURM_NTASKS_PER_NODE": "2",
        "SLURM_STEP_ID": "0",
        "SLURM_NODEID": "0",
        "SLURM_JOB_NAME": "a",
    }
    ranks = []
    for rank in "01":
        own = {
            "nodes": {"NODE_RANK": rank},
            "srun": slurm | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank},
            "torchrun": {
                "RANK": rank,
                "LOCAL_RANK": rank,
                "WORLD_SIZE": "2",
                "GROUP_RANK": "0",
                "TORCHELASTIC_RUN_ID": "a",
            },
        }[launcher]
        layout = ["trainer.devices=1", "trainer.num_nodes=2"] * (launcher == "nodes")
        command = [*COMMAND, *small, *UNEVEN, *layout, "model=chambon", f"hydra.run.dir=rank{rank}"]
        ranks.append(subprocess.Popen(command, env=os.environ | shared | own))
    try:
        assert [process.wait(240) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    assert Path("rank0/metrics.json").exists() and not Path("rank1").exists()
