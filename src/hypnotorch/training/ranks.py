"""Starting the other processes of a distributed run.

Lightning would start them by repeating the command line, which under `-m` is the whole sweep.
Here each is handed its one job on standard input, and ends when that pipe closes.
"""

import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from hypnotorch.training.devices import Devices
from hypnotorch.training.job import Job

log = logging.getLogger(__name__)

_GRACE_SECONDS = 30


@contextmanager
def all_ranks(job: Job, devices: Devices) -> Iterator[None]:
    """Run the block on every rank. After it, this process is on its own again."""
    if devices.world_size == 1:
        yield
        return
    environment, threads = dict(os.environ), torch.get_num_threads()
    children: list[subprocess.Popen[bytes]] = []
    done = threading.Event()
    try:
        if not devices.launched_externally:
            os.environ.update(_rendezvous(devices))
            children = [_start(job, rank) for rank in range(1, devices.per_node)]
            threading.Thread(target=_watch, args=(children, done), daemon=True).start()
        yield
        if torch.distributed.is_initialized():
            torch.distributed.barrier()
            torch.distributed.destroy_process_group()  # NCCL needs the others alive for this.
    finally:
        for child in children:
            child.kill()
            child.communicate()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        done.set()
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        torch.set_num_threads(threads)


def receive_job() -> Job:
    """In a started rank: return the job, and from now on exit as soon as the first rank does."""
    fields = json.loads(sys.stdin.buffer.readline())

    def follow() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    return Job(**fields | {"folder": Path(fields["folder"])})


def _rendezvous(devices: Devices) -> dict[str, str]:
    cluster = LightningEnvironment()
    variables = {
        "MASTER_ADDR": cluster.main_address,
        "MASTER_PORT": str(cluster.main_port),
        "NODE_RANK": str(cluster.node_rank()),
        "LOCAL_RANK": "0",
    }
    if devices.world_size == devices.per_node and "GLOO_SOCKET_IFNAME" not in os.environ:
        variables["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    return variables


def _start(job: Job, local_rank: int) -> subprocess.Popen[bytes]:
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "hypnotorch.cli.rank"],
        stdin=subprocess.PIPE,
        env=os.environ | {"LOCAL_RANK": str(local_rank)},
        start_new_session=True,  # Ctrl-C is for the first rank to handle.
    )
    assert child.stdin
    child.stdin.write(json.dumps(asdict(job), default=str).encode() + b"\n")
    child.stdin.flush()
    return child


def _watch(children: list[subprocess.Popen[bytes]], done: threading.Event) -> None:
    """End this process if a rank has died, since it may wait for that rank for ever."""
    while not done.wait(1):
        if any(child.poll() for child in children) and not done.wait(_GRACE_SECONDS):
            log.error("Another process of this run has died. Go on with resume= and its folder.")
            os._exit(1)
