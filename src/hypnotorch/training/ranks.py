"""Starting, joining and ending the processes of a distributed run.

Lightning would start them by repeating the command line, which under `-m` is the whole sweep.
Here each is handed its one job on standard input, and ends when that pipe closes.
"""

import itertools
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import distributed

from hypnotorch.training import launchers
from hypnotorch.training.devices import Devices

log = logging.getLogger(__name__)

_GRACE_SECONDS = 30
_LEAVING_SECONDS = 5
_meetings = itertools.count()


@contextmanager
def all_ranks(devices: Devices, job: str) -> Iterator[None]:
    """Run the block on every rank. After it, this process is on its own again.

    `job` is the line that `receive_job` returns in each process that is started here.
    """
    if devices.world_size == 1:
        yield
        return
    environment, threads = dict(os.environ), torch.get_num_threads()
    children: list[subprocess.Popen[bytes]] = []
    done = threading.Event()
    try:
        if not launchers.launched_externally():
            os.environ.update(_rendezvous(devices))
            children = [_start(job, rank) for rank in range(1, devices.per_node)]
            threading.Thread(target=_watch, args=(children, done), daemon=True).start()
        yield
        if distributed.is_initialized():
            distributed.barrier()
            distributed.destroy_process_group()  # NCCL needs the others alive for this.
    finally:
        done.set()
        if distributed.is_initialized():
            _abandon()
        for child in children:
            child.kill()
            child.communicate()
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        torch.set_num_threads(threads)


def join_process_group(trainer: Trainer) -> None:
    """Join the ranks that torchrun or srun started, in a group with a name for this job alone.

    Those ranks outlive a job. Under one name, the second job of a sweep would find the first
    one's addresses, and hang.
    """
    strategy: Any = trainer.strategy
    if isinstance(strategy, DDPStrategy) and not distributed.is_nccl_available():
        # Lightning asks for NCCL on any CUDA GPU, and Windows has none.
        strategy._process_group_backend = strategy.process_group_backend or "gloo"
    cluster = getattr(strategy, "cluster_environment", None)
    if isinstance(cluster, LightningEnvironment | None) or distributed.is_initialized():
        return
    rank, size = cluster.global_rank(), cluster.world_size()
    os.environ.update(MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port))
    name = f"hypnotorch/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}/{next(_meetings)}"
    on_gpu = strategy.parallel_devices[0].type == "cuda"
    distributed.init_process_group(
        strategy.process_group_backend or ("nccl" if on_gpu else "gloo"),
        store=distributed.PrefixStore(name, _store(rank, size)),
        rank=rank,
        world_size=size,
        timeout=strategy._timeout,
    )


def receive_job() -> str:
    """Return the job that the first rank sent, and from now on exit as soon as that rank does."""
    job = sys.stdin.buffer.readline().decode()

    def follow() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    return job


@cache
def _store(rank: int, world_size: int) -> Any:
    return next(distributed.rendezvous("env://", rank, world_size))[0]


def _abandon() -> None:
    """Leave the group after an error, without waiting for ranks that may never answer."""

    def leave() -> None:
        with suppress(Exception):
            if distributed.get_backend() == "nccl":
                distributed.distributed_c10d._abort_process_group()
            else:
                distributed.destroy_process_group()

    thread = threading.Thread(target=leave, daemon=True)
    thread.start()
    thread.join(_LEAVING_SECONDS)


def _rendezvous(devices: Devices) -> dict[str, str]:
    cluster = LightningEnvironment()
    variables = {
        "MASTER_ADDR": cluster.main_address,
        "MASTER_PORT": str(cluster.main_port),
        "NODE_RANK": str(cluster.node_rank()),
        "LOCAL_RANK": "0",
    }
    if sys.platform == "win32":  # It has no interface of that name, and its torch has no libuv.
        variables["USE_LIBUV"] = os.environ.get("USE_LIBUV", "0")
    elif devices.num_nodes == 1 and "GLOO_SOCKET_IFNAME" not in os.environ:
        variables["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    return variables


def _start(job: str, local_rank: int) -> subprocess.Popen[bytes]:
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "hypnotorch.cli.rank"],
        stdin=subprocess.PIPE,
        env=os.environ | {"LOCAL_RANK": str(local_rank)},
        start_new_session=True,  # Ctrl-C is for the first rank to handle.
    )
    assert child.stdin
    child.stdin.write(job.encode() + b"\n")
    child.stdin.flush()
    return child


def _watch(children: list[subprocess.Popen[bytes]], done: threading.Event) -> None:
    """End this process if a rank has died, since it may wait for that rank for ever."""
    while not done.wait(1):
        if any(child.poll() for child in children) and not done.wait(_GRACE_SECONDS):
            log.error("Another process of this run has died. Go on with resume= and its folder.")
            os._exit(1)
