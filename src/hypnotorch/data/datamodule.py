"""The DataModule: loaders of whatever the task in training asks for, shared out over the ranks."""

import multiprocessing
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler
from typing_extensions import override

from hypnotorch.data.datasets import EpochDataset
from hypnotorch.data.nights import PreparedNight
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.samplers import BatchSampler
from hypnotorch.data.splits import Split

_MOST_WORKERS = 4
_SHARED_MEMORY = 1 << 30  # Workers hand batches over in it, and a container may have 64 MB.


class HeldOutBatches(NamedTuple):
    """The batches of a validation or test split."""

    dataset: Dataset[Any]
    keys: Sequence[Any]
    filler: Any  # the key of an empty batch, since all ranks must take equal steps


@runtime_checkable
class BatchSource(Protocol):
    """What the DataModule needs of a task."""

    windows: EpochDataset
    sampler: BatchSampler

    def held_out(self, part: str) -> HeldOutBatches:
        """Return the batches of "val" or "test"."""


class SleepDataModule(LightningDataModule):
    """The DataModule of a run. It serves the task that its Trainer fits, or else `task`."""

    def __init__(self, prepared: PreparedData, task: BatchSource) -> None:
        super().__init__()
        self.prepared, self.task = prepared, task

    @property
    def nights(self) -> list[PreparedNight]:
        """All nights of the run."""
        return self.prepared.nights

    @property
    def split(self) -> Split:
        """The subjects of each split."""
        return self.prepared.split

    def setup(self, stage: str | None = None) -> None:
        """Follow the Trainer's task. The nights were stored before the network was built."""
        if self.trainer and isinstance(self.trainer.lightning_module, BatchSource):
            self.task = self.trainer.lightning_module

    @override
    def train_dataloader(self) -> DataLoader[Any]:
        rank, world_size = self._place()
        # Workers begin to load before Lightning tells the sampler which pass it is, and after a
        # resume its `current_epoch` is still one behind.
        passes: Any = self.trainer.fit_loop.epoch_progress.total if self.trainer else None
        epoch = passes.processed if passes else 0
        epoch = max(epoch, self.task.sampler.epoch)  # A scheduler can ask before the resume.
        sampler = replace(self.task.sampler, rank=rank, world_size=world_size, epoch=epoch)
        return self._loader(self.task.windows, sampler, self._workers())

    @override
    def val_dataloader(self) -> DataLoader[Any]:
        return self._held_out("val")

    @override
    def test_dataloader(self) -> DataLoader[Any]:
        return self._held_out("test")

    @override
    def predict_dataloader(self) -> DataLoader[Any]:
        dataset, keys, _ = self.task.held_out("test")
        rank, world_size = self._place()
        return self._loader(dataset, keys[rank::world_size], 0)

    def _held_out(self, part: str) -> DataLoader[Any]:
        dataset, keys, filler = self.task.held_out(part)
        rank, world_size = self._place()
        padded = [*keys, *[filler] * (-len(keys) % world_size)]
        # No workers: a night is one long read, and too large to pass between processes.
        return self._loader(dataset, padded[rank::world_size], 0)

    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _on_cuda(self) -> bool:
        return bool(self.trainer and self.trainer.strategy.root_device.type == "cuda")

    def _workers(self) -> int:
        if (asked := self.prepared.options.num_workers) is not None:
            return asked
        if not (self.trainer and self._on_cuda()):
            return 0
        # Spawned workers run the user's script again, which crashes one without a main guard.
        method = multiprocessing.get_start_method(allow_none=True)
        if (method or multiprocessing.get_all_start_methods()[0]) != "fork":
            return 0
        if Path("/dev/shm").is_dir() and shutil.disk_usage("/dev/shm").free < _SHARED_MEMORY:
            return 0
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return max(min((cores or 1) // self.trainer.num_devices - 1, _MOST_WORKERS), 1)

    def _loader(self, dataset: Dataset[Any], keys: Any, workers: int) -> DataLoader[Any]:
        return DataLoader(
            dataset,
            sampler=_Share(keys),
            batch_size=None,
            num_workers=workers,
            persistent_workers=workers > 0,
            pin_memory=workers > 0 and self._on_cuda(),
            generator=torch.Generator(),  # or each pass would draw from dropout's generator
        )


class _Share(DistributedSampler[Any]):
    """One rank's keys. Lightning shares out any other kind of sampler a second time."""

    def __init__(self, keys: BatchSampler | Sequence[Any]) -> None:
        super().__init__([], num_replicas=1, rank=0, shuffle=isinstance(keys, BatchSampler))  # type: ignore[arg-type]
        self.keys = keys

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys)

    def __len__(self) -> int:
        return len(self.keys)

    def set_epoch(self, epoch: int) -> None:
        if isinstance(self.keys, BatchSampler):
            self.keys.set_epoch(epoch)
