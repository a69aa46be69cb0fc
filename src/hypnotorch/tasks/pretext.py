"""The base of every pretext task: classify samples of windows that need no hypnogram."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.data.augmentations import for_epochs
from hypnotorch.data.datamodule import HeldOutBatches
from hypnotorch.data.datasets import EpochDataset
from hypnotorch.data.nights import InputSpec
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.samplers import BatchIndices, BatchSampler, Indices, Samples, derive_seed
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.networks import Network, ProbedEncoder
from hypnotorch.reports import figures
from hypnotorch.runs.results import Results, Section
from hypnotorch.tasks.losses import Loss
from hypnotorch.tasks.phase import require_encoder
from hypnotorch.tasks.recipes import PretextRecipe
from hypnotorch.tasks.task import Batch, Task

log = logging.getLogger(__name__)

_MOST_CLASSES_SHOWN = 6


class Pretext(Task):
    """A task without labels. A subclass gives `classes`, a head, `draw` and `forward`."""

    phase = "pretext"
    curves = ("loss", "accuracy")
    recipe_class: ClassVar[type[PretextRecipe]] = PretextRecipe  # its keys under `ssl`
    needs_labels = False
    classes: Sequence[str]
    requirement = "this task"  # completes "too short for ..."

    def __init__(
        self, network: Network, recipe: PretextRecipe, data: PreparedData, seed: int
    ) -> None:
        super().__init__(network, recipe, data, self.classes)
        self.loss = Loss(recipe.loss, None)
        self.loss.check(len(self.classes))
        self.windows = self._windows("train", recipe.augmentations)
        sampler = self._sampler("train", derive_seed(seed, self.phase))
        if sampler is None:
            raise HypnotorchError(
                f"Every training recording is too short for {self.requirement}. "
                "Add longer ones, or lower that."
            )
        self.sampler = sampler
        self._fixed: dict[str, list[BatchIndices]] = {}

    @classmethod
    @override
    def check(cls, network: Network, recipe: Any, inputs: InputSpec, option: str) -> None:
        require_encoder(network, option)

    @abstractmethod
    def draw(self, nights: Sequence[Indices], rng: Generator) -> Samples:
        """Return a pass's samples as `(samples, windows)` epochs, and their labels.

        Each night is the rising numbers of its usable epochs. They count true time, so a gap
        shows as a jump. The same nights must always give as many samples.
        """

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Turn `(batch, windows, channels, samples)` into logits, `(batch, ..., classes)`."""

    def logits(self, batch: Batch) -> Tensor:
        """Return the logits that the batch's labels index."""
        return self(batch[0])

    def suffices(self, night: Indices, alone: bool) -> bool:
        """Whether a night can give samples. It is `alone` if its split has no other."""
        return True

    @override
    def network_parameters(self) -> list[nn.Parameter]:
        return self.network.encoder_parameters()

    @override
    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        logits, labels = self.logits(batch).flatten(0, -2).float(), batch[1].flatten()
        loss = self.loss(logits, labels)
        self.track("loss", loss, len(labels))
        self.track("accuracy", (logits.argmax(1) == labels).float().mean(), len(labels))
        return loss

    def held_out(self, part: str) -> HeldOutBatches:
        """Return the batches of "val" or "test", which are the same for every pass and seed."""
        if part not in self._fixed:
            self._fixed[part] = list(self._sampler(part, derive_seed(0, part)) or ())
        nothing = BatchIndices(np.empty((0, 1), int), np.empty(0, int))
        windows = self._windows(part) if self._fixed[part] else self.windows
        return HeldOutBatches(windows, self._fixed[part], nothing)

    @override
    def score(self, batch: Batch) -> None:
        self.scores.update(self.predict_step(batch).flatten(0, -2), batch[1].flatten())

    @override
    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        if not len(batch[0]):
            return torch.empty(0, len(self.classes), device=self.device)
        return self.logits(batch).float().softmax(-1)

    @override
    def finish(self, results: Results, device: torch.device) -> Network:
        self.to(device)
        scores = {part: self._evaluate(part) for part in ("val", "test")}
        results.add_extra("pretext", scores)
        if shown := scores["test"] or scores["val"]:
            text = (
                f"Accuracy {shown['accuracy']:.3f} and loss {shown['loss']:.3f} on "
                f"{shown['n_samples']:,} fixed samples of held-out subjects. "
                f"Chance is {1 / len(self.classes):.3f}."
            )
            section = Section("Pretext task", text)
            if len(self.classes) <= _MOST_CLASSES_SHOWN:
                picture = figures.confusion(shown["confusion"], self.classes, "True")
                results.figures["pretext_confusion"] = picture
                section = Section("Pretext task", text, "pretext_confusion", shown["per_class"])
            results.sections.append(section)
        return ProbedEncoder(self.network, len(self.data.stage_set))

    @torch.no_grad()
    def _evaluate(self, part: str) -> dict[str, Any] | None:
        windows, requests, _ = self.held_out(part)
        if not requests:
            return None
        self.eval().scores.reset()
        for request in requests:
            x, labels = windows[request]
            self.score((x.to(self.device), labels.to(self.device)))
        scores = dict(self.scores.compute())
        scores["n_samples"], per_class = scores.pop("n_epochs"), scores.pop("per_stage")
        for entry in per_class.values():
            entry["n_samples"] = entry.pop("n_epochs")
        return scores | {"per_class": per_class}

    def _windows(self, part: str, augmentations: Sequence[Any] = ()) -> EpochDataset:
        nights = [night.windows for night in self.data.part(part)]
        return EpochDataset(
            nights, augmentations=for_epochs(augmentations, self.data.options.epoch_seconds)
        )

    def _sampler(self, part: str, seed: int) -> BatchSampler | None:
        nights, short, offset = [], [], 0
        members = self.data.part(part)
        for night in members:
            epochs = offset + np.flatnonzero(night.windows.usable)
            offset += len(night.windows)
            if self.suffices(epochs, len(members) == 1):
                nights.append(epochs)
            else:
                short.append(night.name)
        if short:
            log.warning(
                f"Skipped in the pretext task as too short for {self.requirement}: "
                f"{listing(short)}."
            )
        if not nights or (len(nights) == 1 and not self.suffices(nights[0], True)):
            return None
        return _Drawn(
            source=partial(self.draw, nights), batch_size=self.recipe.batch_size, seed=seed
        )


@dataclass(kw_only=True)
class _Drawn(BatchSampler):
    source: Callable[[Generator], Samples]

    def draw(self, rng: Generator) -> Samples:
        return self.source(rng)


def draw_from_other_nights(
    nights: Sequence[Indices], own: int, size: Any, rng: Generator
) -> Indices:
    """Draw epochs from every night but one."""
    return rng.choice(np.concatenate([n for index, n in enumerate(nights) if index != own]), size)


def check_other_nights(same_recording: bool, data: PreparedData) -> None:
    """Refuse to draw negatives from other recordings where there is only one."""
    for part in () if same_recording else ("train", "val", "test"):
        if len(data.part(part)) != 1:
            continue
        if part == "train":
            raise HypnotorchError(
                "ssl.same_recording_negatives=false needs a second training recording."
            )
        log.info(f"The {part} split has one recording, so its negatives come from that one.")
