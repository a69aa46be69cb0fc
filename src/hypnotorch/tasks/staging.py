"""Supervised sleep staging."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from typing_extensions import override

from hypnotorch.data import samplers
from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import STAGE_SETS, UNSCORED
from hypnotorch.networks import Network
from hypnotorch.networks.inference import predict_night
from hypnotorch.networks.interfaces import CarriesState, ReadsPast, offers, require_encoder
from hypnotorch.tasks.losses import Loss
from hypnotorch.tasks.task import Batch, SleepModule


class StagingModule(SleepModule):
    """A network that learns sleep stages. It is validated and tested on whole nights.

    It logs `train/loss`, and `loss`, `kappa`, `macro_f1`, `accuracy` and `balanced_accuracy`
    under `val/` and `test/`.

    Args:
        loss: A loss's class, function or object. The default is cross-entropy.
        class_weights: True weights each stage by its rarity in training. Or give the weights.
        sum_over_sequence: Sum the loss over a sequence's epochs, in place of the mean.
        first_layer_l2: An L2 penalty on the network's first convolutions.
        freeze_encoder: Keep the epoch encoder as it is, with the statistics of its batch norms.
        options: The arguments of `SleepModule`, such as `lr`.
    """

    def __init__(
        self,
        network: Network,
        *,
        loss: Any = None,
        class_weights: bool | Mapping[str, float] | Sequence[float] = True,
        sum_over_sequence: bool = False,
        first_layer_l2: float = 0.0,
        freeze_encoder: bool = False,
        **options: Any,
    ) -> None:
        if stage_set := STAGE_SETS.get(getattr(network, "n_outputs", 5)):
            self.classes = stage_set.names
        else:
            raise HypnotorchError(
                f"The network has {network.n_outputs} outputs. Give it 5, 4, 3 or 2."
            )
        super().__init__(network, **options)
        self.sum_over_sequence, self.first_layer_l2 = sum_over_sequence, first_layer_l2
        self.freeze_encoder = freeze_encoder
        if freeze_encoder:
            require_encoder(network, "freeze_encoder", may_use_context=True)
        self.penalised = network.first_convolutions() if first_layer_l2 else []
        self.loss = Loss(loss, len(self.classes), self._weights(class_weights))
        self._own_loss, self._needs_weights = loss, class_weights is True
        self._state: Tensor | None = None  # of the network, after the last batch

    @override
    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    @override
    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        x, stages = batch
        continued = getattr(batch, "continued", None)
        targets = getattr(batch, "targets", None)
        if self._labels_only_last(stages):
            outputs = self.network.forward_last(x).unbind(1)  # type: ignore[operator]
            last = (stages[:, -1], None if targets is None else targets[:, -1])
            loss = torch.stack([self.loss(logits, *last) for logits in outputs]).sum()
        else:
            logits = self(x) if continued is None else self._forward_with_state(x, continued)
            loss = self.loss(logits, stages, targets)
        self.log_training_loss(loss)
        if self.sum_over_sequence:
            loss = loss * stages[0].numel()
        for weight in self.penalised:
            loss = loss + self.first_layer_l2 / 2 * weight.square().sum()
        return loss

    @override
    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.freeze_encoder:
            for part in self.network.modules():
                if isinstance(part, _BatchNorm) and part.affine and not part.weight.requires_grad:
                    part.eval()

    @override
    def validation_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        return self._score(batch)

    @override
    def test_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        return self._score(batch)

    def predict_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        """Return a night's probabilities, `(epochs, stages)`, as `score` computes them."""
        if (groups := getattr(batch, "groups", None)) is None:  # a batch of the user's own
            return self(batch[0]).float().softmax(-1)
        if not len(batch.x):
            return torch.empty(0, self.network.n_outputs)
        return predict_night(self.network, batch.x, groups)

    @override
    def setup(self, stage: str) -> None:
        if (data := self._data) and not data.sampling.needs_labels:
            raise HypnotorchError(
                f"{type(self).__name__} needs stages, and the data's sampling is "
                f"{type(data.sampling).__name__}. Use data.with_sampling(Epochs())."
            )
        if data and data.stage_names != list(self.classes):
            raise HypnotorchError(
                f"The network has {len(self.classes)} outputs, and the data has the stages "
                f"{listing(data.stage_names)}. Build it with n_outputs=len(data.stage_names)."
            )
        if self._needs_weights and (stage == "fit" or (data and data.split.train)):
            self.weight_classes(self._required_data("class_weights"))
        super().setup(stage)

    def weight_classes(self, data: SleepDataModule) -> None:
        """Weight each stage by its rarity among the training labels."""
        labels = data.prepared.training_labels(data.seed)
        self.hparams["class_weights"] = weights = samplers.class_weights(labels, len(self.classes))
        self.loss, self._needs_weights = Loss(self._own_loss, len(self.classes), weights), False

    @override
    def record_data(self, data: SleepDataModule) -> None:
        super().record_data(data)
        if self.network.pipeline and self.loss.weights is not None:
            weights = self.loss.weights.tolist()
            self.network.pipeline = replace(self.network.pipeline, class_weights=weights)

    def _network_parameters(self) -> list[nn.Parameter]:
        frozen = set(self.network.encoder_parameters() if self.freeze_encoder else ())
        return [p for p in super()._network_parameters() if p not in frozen]

    def _labels_only_last(self, stages: Tensor) -> bool:
        """Whether the network can skip the epochs that are there for context alone."""
        if not isinstance(self.network, ReadsPast) or stages.shape[1:] != (self.network.past + 1,):
            return False
        return bool((stages[:, :-1] == UNSCORED).all())

    def _score(self, batch: Batch) -> Tensor:
        probabilities = self.predict_step(batch)
        shares = probabilities.to(self.device).flatten(0, -2)
        # An epoch that the network leaves out as blank has no prediction to count.
        stages = batch[1].flatten().masked_fill(shares[:, 0].isnan() & self._skips_blanks, UNSCORED)
        self.scores.update(shares, stages, self.loss.weights)
        return probabilities

    @property
    def _skips_blanks(self) -> bool:
        return self.network.inference_windows.skips_blanks

    def _weights(self, given: bool | Mapping[str, float] | Sequence[float]) -> list[float] | None:
        if isinstance(given, bool):
            return [1.0] * len(self.classes) if given else None
        if isinstance(given, Mapping) and given.keys() <= set(self.classes):
            return [given.get(name, 1.0) for name in self.classes]
        if isinstance(given, Mapping) or len(given) != len(self.classes):
            raise HypnotorchError(f"class_weights must give weights to {listing(self.classes)}.")
        return [float(weight) for weight in given]

    def _forward_with_state(self, x: Tensor, continued: Tensor) -> Tensor:
        """Read each row from where it stopped. The gradient does not reach back that far."""
        network: Any = self.network
        if not offers(network, CarriesState):
            return self(x)
        state = x.new_zeros(len(x), network.n_state)
        if self._state is not None and self._state.shape == state.shape:
            state = torch.where(continued[:, None], self._state.to(state), state)
        logits, state = network.forward_from(x, state)
        self._state = state.detach()
        return logits
