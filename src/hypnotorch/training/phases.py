"""A run's list of phases: each a task, with what it trains and validates on."""

import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hypnotorch.data import samplers
from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.data.pretext_samplers import PretextSampler, Timeline
from hypnotorch.data.windows import Request, Windows
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.models import Network, ProbedEncoder, SleepStager
from hypnotorch.tasks.pretext import Pretext, PretextRecipe
from hypnotorch.tasks.staging import Staging, StagingRecipe
from hypnotorch.tasks.task import Task
from hypnotorch.training.devices import Devices
from hypnotorch.training.settings import Settings

log = logging.getLogger(__name__)

_PRETRAIN_DROPOUT = 0.5


@dataclass(frozen=True)
class Phase:
    name: str
    seed: int
    task: Task
    windows: Windows
    sampler: samplers.BatchSampler
    val_dataset: Any
    val_items: Sequence[Any]  # this rank's share, as keys into val_dataset


class _Itself:
    """A dataset whose items are their own keys."""

    def __getitem__(self, key: int) -> int:
        return key


def build_phases(
    settings: Settings, network: Network, data: SleepDataModule, devices: Devices
) -> list[Phase]:
    torch.manual_seed(settings.run.seed + 1)  # for the temporary heads
    seed = settings.run.seed
    if settings.pretext:
        return [_pretext_phase(settings.pretext, network, data, devices, seed)]
    if settings.probes:
        return []
    phases = []
    if settings.model.pretrain:
        encoder = ProbedEncoder(network, dropout=_PRETRAIN_DROPOUT)
        phases.append(
            _staging_phase("pretrain", settings.model.pretrain, encoder, data, devices, seed)
        )
    return [*phases, _staging_phase("train", settings.model.train, network, data, devices, seed)]


def _share(items: Sequence[Any], filler: Any, devices: Devices) -> list[Any]:
    """Give each item to one rank, and fill up so that all ranks take as many steps."""
    padded = [*items, *[filler] * (-len(items) % devices.world_size)]
    return padded[devices.rank :: devices.world_size]


def _seed_of(seed: int, name: str) -> int:
    return zlib.crc32(f"{seed} {name}".encode())


def _staging_phase(
    name: str,
    recipe: StagingRecipe,
    network: Network,
    data: SleepDataModule,
    devices: Devices,
    seed: int,
) -> Phase:
    windows, labels = data.windows("train", recipe.augment), data.training_labels(seed)
    shared: dict[str, Any] = {
        "labels": labels,
        "bounds": windows.bounds,
        "batch_size": recipe.batch_size,
        "seed": _seed_of(seed, name),
        "rank": devices.rank,
        "world_size": devices.world_size,
    }
    sampler: samplers.BatchSampler
    if recipe.sampling == "sequences":
        sampler = samplers.SequenceSampler(length=recipe.sequence_length, **shared)
    elif recipe.sampling == "balanced_sequences":
        sampler = samplers.BalancedSequenceSampler(length=recipe.sequence_length, **shared)
    else:
        context = network.context if isinstance(network, SleepStager) else 0
        sampler = samplers.EpochSampler(
            context=context, oversample=recipe.sampling == "oversampled", **shared
        )
    val_nights = [night.windows for night in data.part("val")]
    weights = samplers.class_weights(labels) if recipe.class_weights else None
    task = Staging(network, recipe, weights, val_nights, data.groups)
    own_nights = _share(range(len(val_nights)), -1, devices)
    return Phase(name, shared["seed"], task, windows, sampler, _Itself(), own_nights)


def _pretext_phase(
    recipe: PretextRecipe, network: Network, data: SleepDataModule, devices: Devices, seed: int
) -> Phase:
    sampler = _pretext_sampler(recipe, data, "train", _seed_of(seed, "pretext"))
    if sampler is None:
        raise HypnotorchError(
            f"No training recording can give far windows. One must span over "
            f"{recipe.tau_neg_seconds:g} s (ssl.tau_neg_seconds), or with "
            "ssl.same_recording_negatives=false there must be two."
        )
    sampler.rank, sampler.world_size = devices.rank, devices.world_size
    fixed = held_out_requests(recipe, data, "val")
    nothing = Request(np.empty((0, recipe.n_windows), int), np.empty(0, int))
    val_windows = data.windows("val") if fixed else None
    requests = _share(fixed, nothing, devices)
    return Phase(
        "pretext",
        sampler.seed,
        Pretext(network, recipe),
        data.windows("train"),
        sampler,
        val_windows,
        requests,
    )


def held_out_requests(recipe: PretextRecipe, data: SleepDataModule, part: str) -> list[Request]:
    """Return validation or test samples, which are the same for every pass and seed."""
    return list(_pretext_sampler(recipe, data, part, _seed_of(0, part)) or ())


def _pretext_sampler(
    recipe: PretextRecipe, data: SleepDataModule, part: str, seed: int
) -> PretextSampler | None:
    """Return the sampler over one part of the split, or None if its nights give no samples."""
    nights = data.part(part)
    same = recipe.same_recording_negatives
    if not same and len(nights) == 1 and part != "train":
        log.info(f"The {part} split has one recording, so its negatives come from that one.")
        same = True
    offsets = np.cumsum([0, *(len(night.windows) for night in nights)])
    timelines = [
        Timeline(
            night.windows.usable,
            offset,
            recipe.tau_pos_seconds,
            recipe.tau_neg_seconds,
            recipe.n_windows,
        )
        for night, offset in zip(nights, offsets, strict=False)
    ]
    short = [
        night.name for night, line in zip(nights, timelines, strict=True) if not line.suffices(same)
    ]
    if short:
        log.warning(
            f"Skipped in the pretext task as too short for ssl.tau_neg_seconds="
            f"{recipe.tau_neg_seconds:g}: {listing(short)}."
        )
    timelines = [line for line in timelines if line.suffices(same)]
    if len(timelines) < (1 if same else 2):
        return None
    return PretextSampler(
        timelines=timelines,
        per_recording=recipe.samples_per_recording,
        same_recording=same,
        batch_size=recipe.batch_size,
        seed=seed,
    )
