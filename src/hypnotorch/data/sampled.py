"""A split under a sampling: the dataset of its epochs, and the sampler that draws from it."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hypnotorch.data.augmentations import for_epochs
from hypnotorch.data.datasets import BatchDataset, EpochDataset, NightDataset
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.samplers import BatchSampler, derive_seed
from hypnotorch.data.sampling import EpochIndex, Sampling


class SampledSplit(NamedTuple):
    """A sampling, with the dataset and the sampler that it gives for one split."""

    sampling: Sampling
    dataset: BatchDataset
    sampler: BatchSampler | None

    def first_windows(self, batch_size: int, n_epochs: int) -> Iterator[Tensor]:
        """Yield the unaugmented windows of the first pass, until there have been `n_epochs`."""
        plain = copy.copy(self.dataset.windows)
        plain.augmentations = ()
        for request in replace(self.sampler, batch_size=batch_size) if self.sampler else ():
            yield plain[request][0]
            if (n_epochs := n_epochs - request.epochs.size) <= 0:
                return


def sample_split(
    data: PreparedData, part: str, sampling: Sampling, batch_size: int, seed: int, phase: str
) -> SampledSplit:
    """Return a split's dataset and sampler. Held-out samples are the same for every seed."""
    nights, spec, is_training = data.part(part), data.input_spec, part == "train"
    is_augmented = is_training or sampling.views > 1  # Equal views would be no task.
    windows = EpochDataset(
        [night.windows for night in nights],
        groups=[night.groups for night in nights] if sampling.needs_labels else None,
        n_chans=None if spec.montage.mode == "any" else data.n_chans,
        augmentations=for_epochs(sampling.augmentations * is_augmented, data.options.epoch_seconds),
        skip_blanks=spec.skips_blanks and sampling.needs_labels,
    )
    stages = np.concatenate([night.stages for night in nights])
    index = EpochIndex(
        part=part,
        names=[night.name for night in nights],
        bounds=windows.bounds,
        cohorts=np.unique([night.cohort or "" for night in nights], return_inverse=True)[1],
        labels=(data.training_labels(seed) if is_training else stages)[windows.indexed],
        usable=np.concatenate([night.windows.usable for night in nights])[windows.indexed],
        epoch_seconds=data.options.epoch_seconds,
    )
    own_seed = derive_seed(seed, phase) if is_training else derive_seed(0, part)
    targets = data.training_targets() if is_training and sampling.needs_labels else None
    dataset = BatchDataset(
        windows,
        np.array(data.indices(part)),
        data.facts,
        sampling.single,
        sampling.views,
        None if targets is None else targets[windows.indexed],
    )
    return SampledSplit(sampling, dataset, sampling.sampler(index, batch_size, own_seed))


def whole_nights(
    data: PreparedData, part: str, budget_seed: int | None
) -> tuple[NightDataset, list[int]]:
    """Return the dataset of whole nights, and the indices of a split's scored ones.

    With a `budget_seed`, the nights have only the labels that training may see.
    """
    indices, labels = data.indices(part), {}
    if budget_seed is not None:
        ends = np.cumsum([len(night.stages) for night in data.part(part)])
        labels = dict(zip(indices, np.split(data.training_labels(budget_seed), ends), strict=False))
    taught = {index for index in labels if data.nights[index].taught is not None}
    scored = [index for index in indices if data.nights[index].labelled or index in taught]
    return NightDataset(data.nights, data.facts, labels), scored
