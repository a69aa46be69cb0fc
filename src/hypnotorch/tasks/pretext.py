"""The base classes of the pretext tasks, which train an encoder without a hypnogram."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.compat import moved_name
from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.errors import HypnotorchError
from hypnotorch.networks import Network
from hypnotorch.networks.interfaces import require_encoder
from hypnotorch.tasks.losses import Loss
from hypnotorch.tasks.task import Batch, SleepModule

__getattr__ = partial(moved_name, __name__)  # `Pretext`, of release 0.3


class PretextModule(SleepModule):
    """The base class of a pretext task with any loss. A subclass gives `compute_loss`.

    It logs `train/loss`, `val/loss` and `test/loss`. Its optimiser is Adam at 5e-4 by default.
    """

    method = "pretext"

    def __init__(self, network: Network, **options: Any) -> None:
        options.setdefault("optimizer", partial(torch.optim.Adam, lr=5e-4))
        super().__init__(network, **options)
        require_encoder(network, type(self).__name__)

    def compute_loss(self, batch: Batch) -> Tensor:
        """Return the mean loss of a batch."""
        raise NotImplementedError(f"{type(self).__name__} needs a compute_loss(self, batch).")

    @override
    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        loss = self.compute_loss(batch)
        self.log_training_loss(loss)
        return loss

    @override
    def validation_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self._score(batch, batch_idx, "val")

    @override
    def test_step(self, batch: Batch, batch_idx: int = 0) -> None:
        self._score(batch, batch_idx, "test")

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Return the embedding of each window."""
        x = batch[0]
        return self.network.embed(x) if x.ndim == 4 else self.network.encode(x)

    @override
    def record_data(self, data: SleepDataModule) -> None:
        super().record_data(data)
        if self.network.pipeline:  # Its classifier is not trained here.
            self.network.pipeline = replace(self.network.pipeline, stages=None)

    def _network_parameters(self) -> list[nn.Parameter]:
        return self.network.encoder_parameters()

    def _score(self, batch: Batch, batch_idx: int, part: str) -> None:
        count, gpus = len(batch[0]), [self.device] * (self.device.type != "cpu")
        # Random masks or views are the same at every validation, so that passes can be compared.
        with torch.random.fork_rng(gpus, device_type=self.device.type if gpus else "cuda"):
            seed_device(self.device, batch_idx)
            loss = self.compute_loss(batch) if count else torch.zeros((), device=self.device)
        self.log(f"{part}/loss", loss, batch_size=count, sync_dist=True, prog_bar=True)


class ClassifyingPretextModule(PretextModule):
    """The base class of a pretext task that classifies its samples.

    A subclass gives `classes` and `forward`. It logs the scores that `StagingModule` logs.

    Args:
        loss: A loss's class, function or object. The default is cross-entropy.
    """

    def __init__(self, network: Network, *, loss: Any = None, **options: Any) -> None:
        super().__init__(network, **options)
        self.loss = Loss(loss, len(self.classes))

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Turn `(batch, windows, channels, samples)` into logits, `(batch, ..., classes)`."""

    def logits(self, batch: Batch) -> Tensor:
        """Return the logits that the batch's labels index."""
        return self(batch[0])

    @override
    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        logits, labels = self.logits(batch), batch[1]
        loss = self.loss(logits, labels)
        self.log_training_loss(loss)
        self.log("train/accuracy", (logits.argmax(-1) == labels).float().mean())
        return loss

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Return the probability of each class."""
        if not len(batch[0]):
            return torch.empty(0, len(self.classes), device=self.device)
        return self.logits(batch).float().softmax(-1)

    def _score(self, batch: Batch, batch_idx: int, part: str) -> None:
        self.scores.update(self.predict_step(batch).flatten(0, -2), batch[1].flatten())

    def _require_windows(self, x: Tensor, count: int, sampling: str) -> None:
        if x.ndim != 4 or x.shape[1] != count:
            raise HypnotorchError(
                f"{type(self).__name__} needs {count} windows in each sample, and got a batch of "
                f"{tuple(x.shape)}. Give the data the sampling {sampling}."
            )


def seed_device(device: torch.device, seed: int) -> None:
    """Seed the CPU and one GPU. `torch.manual_seed` would reseed the caller's other GPUs."""
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        getattr(torch, device.type).manual_seed(seed)
