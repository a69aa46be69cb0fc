"""This process's place among those that torchrun, srun or our first rank has started."""

import os
from typing import Any

from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from hypnotorch.errors import HypnotorchError, counted
from hypnotorch.naming import option


def check_count(per_node: int, num_nodes: int) -> None:
    """Refuse a count of devices that differs from the launcher's, with which ranks would hang."""
    if TorchElasticEnvironment.detect():
        launcher, started = "torchrun", int(os.environ.get("WORLD_SIZE", 1))
        nodes = started // int(os.environ.get("LOCAL_WORLD_SIZE", per_node if started > 1 else 1))
        advice = ""
    elif _under_srun():
        launcher, started = "srun", int(os.environ["SLURM_NTASKS"])
        nodes = int(os.environ.get("SLURM_NNODES", num_nodes))
        advice = (
            " Each task must see all its node's GPUs: ask for --ntasks-per-node=N and "
            "--gpus-per-node=N, not --gpus-per-task."
        )
    else:
        return
    nodes = max(nodes, 1)
    if (started, nodes) != (per_node * num_nodes, num_nodes):
        raise HypnotorchError(
            f"{launcher} started {counted(started, 'task')}, but the run has "
            f"{counted(per_node, 'device')} on each of {counted(num_nodes, 'node')}. Set "
            f"{option('devices', max(started // nodes, 1))} {option('num_nodes', nodes)}, "
            "or start one "
            f"task for each device.{advice}"
        )


def launched_externally() -> bool:
    """Whether torchrun, srun or our first rank started this process."""
    return "LOCAL_RANK" in os.environ or _under_srun()


def local_rank() -> int:
    """Return this process's number on its node."""
    return int(os.environ.get("SLURM_LOCALID" if _under_srun() else "LOCAL_RANK", 0))


def global_rank(per_node: int, world_size: int) -> int:
    """Return this process's number in the whole run."""
    if world_size == 1:
        return 0
    cluster = environment(world_size)
    if isinstance(cluster, LightningEnvironment):
        return cluster.node_rank() * per_node + cluster.local_rank()
    return int(cluster.global_rank())


def environment(world_size: int) -> Any:
    """Return Lightning's cluster environment for the launcher in use."""
    # Left to itself, Lightning takes any SLURM job for one whose ranks srun has started.
    if world_size > 1 and TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if world_size > 1 and _under_srun():
        return SLURMEnvironment(auto_requeue=False)
    return LightningEnvironment()


def _under_srun() -> bool:
    several = int(os.environ.get("SLURM_NTASKS", 1)) > 1 and "SLURM_STEP_ID" in os.environ
    # The shell of `salloc` is a step of its own, with a number near 2³².
    launched = several and int(os.environ["SLURM_STEP_ID"]) < 1 << 31
    return launched and SLURMEnvironment.detect() and "LOCAL_RANK" not in os.environ
