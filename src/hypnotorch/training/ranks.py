"""Starting, joining and ending the processes of a distributed run.

Lightning would start them by repeating the command line, which under `-m` is the whole sweep.
Here each is handed its one job on standard input, and ends when that pipe closes.
"""

import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import distributed

from hypnotorch.training import launchers
from hypnotorch.training.devices import Devices

log = logging.getLogger(__name__)

_GRACE_SECONDS = 30
_LEAVING_SECONDS = 5


@contextmanager
def all_ranks(devices: Devices, job: str, in_sweep: bool = False) -> Iterator[None]:
    """Run the block on every rank. After it, this process is on its own again.

    `job` is the line that `receive_job` returns in each process that is started here. Ranks that
    torchrun or srun started outlive a job, so `in_sweep` they keep their group for the next.
    """
    if devices.world_size == 1:
        yield
        return
    environment, threads = dict(os.environ), torch.get_num_threads()
    children: list[subprocess.Popen[bytes]] = []
    done, is_external = threading.Event(), launchers.launched_externally()
    try:
        if not is_external:
            os.environ.update(_rendezvous(devices))
            children = [_start(job, rank) for rank in range(1, devices.per_node)]
            threading.Thread(target=_watch, args=(children, done), daemon=True).start()
        yield
        if distributed.is_initialized():
            distributed.barrier()
            if not (is_external and in_sweep):
                distributed.destroy_process_group()  # NCCL needs the others alive for this.
    except BaseException:
        done.set()
        if distributed.is_initialized():
            _abandon()
        raise
    finally:
        done.set()
        for child in children:
            child.kill()
            child.communicate()
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
        torch.set_num_threads(threads)


class KeepSigterm(Callback):
    """Puts back the process's own handler. Lightning's talks to the other ranks, and can hang."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def _restore(self, *_: Any, **__: Any) -> None:
        if threading.current_thread() is threading.main_thread() and self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)

    on_train_start = on_validation_start = on_test_start = on_predict_start = _restore


def receive_job() -> str:
    """Return the job that the first rank sent, and from now on exit as soon as that rank does."""
    job = sys.stdin.buffer.readline().decode()

    def follow() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    return job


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
            log.error("Another process of this run has died. Resume the run from its folder.")
            os._exit(1)
