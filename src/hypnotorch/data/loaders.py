"""DataLoaders that give each rank its share of the batches."""

import multiprocessing
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from hypnotorch.data.batch import Batch
from hypnotorch.data.samplers import BatchIndices, BatchSampler

_MOST_WORKERS = 4
_SHARED_MEMORY = 1 << 30  # Workers hand batches over in it, and a container may have 64 MB.


class RankSampler(DistributedSampler[Any]):
    """One rank's batches. Lightning would share out any other kind of sampler a second time.

    Args:
        on_pass: Called with the number of each pass that begins.
    """

    def __init__(
        self, keys: BatchSampler | Sequence[Any], on_pass: Callable[[int], None] | None = None
    ) -> None:
        super().__init__([], num_replicas=1, rank=0, shuffle=isinstance(keys, BatchSampler))  # type: ignore[arg-type]
        self.keys, self.on_pass = keys, on_pass

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys)

    def __len__(self) -> int:
        return len(self.keys)

    def set_epoch(self, epoch: int) -> None:
        """Choose the pass to draw."""
        if isinstance(self.keys, BatchSampler) and self.on_pass:
            self.keys.set_epoch(epoch)
            self.on_pass(epoch)


def make_loader(
    dataset: Dataset[Batch], sampler: RankSampler, workers: int = 0, on_cuda: bool = False
) -> DataLoader[Batch]:
    """Return a loader of a dataset whose items are whole batches."""
    return DataLoader(
        dataset,
        sampler=sampler,
        batch_size=None,
        num_workers=workers,
        persistent_workers=workers > 0,
        pin_memory=workers > 0 and on_cuda,
        generator=torch.Generator(),  # or each pass would draw from dropout's generator
    )


def default_workers(n_devices: int) -> int:
    """Return how many workers load for each CUDA device of this node."""
    # Spawned workers run the user's script again, which crashes one without a main guard.
    method = multiprocessing.get_start_method(allow_none=True)
    if (method or multiprocessing.get_all_start_methods()[0]) != "fork":
        return 0
    if Path("/dev/shm").is_dir() and shutil.disk_usage("/dev/shm").free < _SHARED_MEMORY:
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min((cores or 1) // n_devices - 1, _MOST_WORKERS), 1)


def share_samples(batches: list[BatchIndices], rank: int, world_size: int) -> list[BatchIndices]:
    """Return a rank's part of some fixed batches. Each sample goes to one rank."""
    if world_size == 1 or not batches:
        return batches
    epochs = np.concatenate([batch.epochs for batch in batches])
    labels = np.concatenate([batch.labels for batch in batches])
    shares = np.array_split(
        np.arange(len(epochs))[rank::world_size], -(-len(batches) // world_size)
    )
    return [BatchIndices(epochs[rows], labels[rows]) for rows in shares]
