"""Supervised sleep staging."""

import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import override

from hypnotorch.data import augmentations, samplers
from hypnotorch.data.datamodule import HeldOutBatches
from hypnotorch.data.datasets import EpochDataset, NightBatch, NightDataset
from hypnotorch.data.nights import InputSpec
from hypnotorch.data.prepared import PreparedData
from hypnotorch.errors import listing
from hypnotorch.evaluation.inference import predict_night
from hypnotorch.hypnogram import UNSCORED, StageSet
from hypnotorch.models.pipeline import can_stage, with_stages
from hypnotorch.networks import Network, ProbedEncoder
from hypnotorch.runs.results import Results
from hypnotorch.tasks.losses import Loss
from hypnotorch.tasks.phase import require_encoder
from hypnotorch.tasks.recipes import StagingRecipe
from hypnotorch.tasks.task import Task

log = logging.getLogger(__name__)

_PRETRAIN_DROPOUT = 0.5


class Staging(Task):
    """Supervised training on sampled batches, validated on whole nights as they are tested."""

    phase = "train"
    recipe_class = StagingRecipe
    trains_classifier = True

    def __init__(
        self, network: Network, recipe: StagingRecipe, data: PreparedData, seed: int
    ) -> None:
        super().__init__(network, recipe, data, data.stage_set.names)
        nights, labels = data.part("train"), data.training_labels(seed)
        chosen = [*(augmentations.USLEEP if recipe.augment else ()), *recipe.augmentations]
        self.windows = EpochDataset(
            [night.windows for night in nights],
            groups=[night.groups for night in nights],
            n_chans=None if network.any_channels else network.n_chans,
            augmentations=augmentations.for_epochs(chosen, data.options.epoch_seconds),
            skip_blanks=data.input_spec.skips_blanks,
        )
        self.sampler = _sampler(
            recipe,
            network.context,
            labels=labels[self.windows.indexed],
            bounds=self.windows.bounds,
            cohorts=np.unique([night.cohort or "" for night in nights], return_inverse=True)[1],
            cohort_balance=recipe.cohort_balance,
            batch_size=recipe.batch_size,
            seed=samplers.derive_seed(seed, self.phase),
        )
        weights = samplers.class_weights(labels, len(data.stage_set))
        if isinstance(recipe.class_weights, dict):
            weights = [recipe.class_weights.get(name, 1.0) for name in data.stage_set.names]
        self.loss = Loss(recipe.loss, weights if recipe.class_weights else None)
        self.loss.check(len(data.stage_set))
        self.penalised = network.first_convolutions() if recipe.first_layer_l2 else []
        self._state: Tensor | None = None  # of the network, after the last batch
        self.warnings = _recipe_warnings(network, recipe, data.stage_set, f"model.{self.phase}")
        for warning in self.warnings:
            log.warning(warning)

    @classmethod
    def start_from(cls, loaded: Network, n_stages: int) -> Network:
        """Return the backbone, with its own classifier where that can give `n_stages`."""
        network = loaded.backbone
        if network.n_outputs == n_stages:
            return network
        if can_stage(loaded, n_stages) and not loaded.probed:
            return with_stages(loaded, n_stages, "data.stages=")
        log.info(f"The model has {network.n_outputs} outputs, so it gets a new classifier.")
        network.reset_head(n_stages)
        return network

    @classmethod
    @override
    def check(cls, network: Network, recipe: Any, inputs: InputSpec, option: str) -> None:
        if recipe.first_layer_l2:
            network.first_convolutions()

    @override
    def finish(self, results: Results, device: torch.device) -> Network:
        results.warnings += self.warnings
        return self.network

    @override
    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    @override
    def training_step(self, batch: tuple[Tensor, ...], batch_idx: int = 0) -> dict[str, Tensor]:
        x, labels, *continued = batch
        logits = self._go_on(x, *continued) if continued else self(x)
        loss = self.loss(logits.flatten(0, 1).float(), labels.flatten())
        self.track("loss", loss, (labels != UNSCORED).sum())
        total = loss * labels.shape[1] if self.recipe.sum_over_sequence else loss
        for weight in self.penalised:
            total = total + self.recipe.first_layer_l2 / 2 * weight.square().sum()
        return {"loss": total, "data_loss": loss.detach()}

    @override
    def held_out(self, part: str) -> HeldOutBatches:
        nights = self.data.part(part)
        return HeldOutBatches(NightDataset(nights), range(len(nights)), None)

    @override
    def score(self, batch: NightBatch) -> None:
        self.scores.update(
            self.predict_step(batch).to(self.device), batch.labels, self.loss.weights
        )

    def predict_step(self, batch: NightBatch, batch_idx: int = 0) -> Tensor:
        """Return a night's probabilities, `(epochs, stages)`."""
        if not len(batch.x):
            return torch.empty(0, self.network.n_outputs)
        return predict_night(self.network, batch.x, batch.groups)

    def _go_on(self, x: Tensor, continued: Tensor) -> Tensor:
        """Read each row from where it stopped. The gradient does not reach back that far."""
        state = x.new_zeros(len(x), self.network.n_state)
        if self._state is not None and self._state.shape == state.shape:
            state = torch.where(continued[:, None], self._state.to(state), state)
        logits, state = self.network.forward_from(x, state)
        self._state = state.detach()
        return logits


class FineTuning(Staging):
    """Supervised training that goes on from a whole model, and keeps it unless a pass is better."""

    def __init__(
        self, network: Network, recipe: StagingRecipe, data: PreparedData, seed: int
    ) -> None:
        super().__init__(network, recipe, data, seed)
        self.validates_before_training = can_stage(network, len(data.stage_set))

    @classmethod
    @override
    def start_from(cls, loaded: Network, n_stages: int) -> Network:
        if can_stage(loaded, n_stages):
            return with_stages(loaded, n_stages, "data.stages=")
        return super().start_from(loaded, n_stages)


class EncoderPretraining(Staging):
    """Supervised training of the epoch encoder alone, under a temporary classifier."""

    phase = "pretrain"

    def __init__(
        self, network: Network, recipe: StagingRecipe, data: PreparedData, seed: int
    ) -> None:
        encoder = ProbedEncoder(network, len(data.stage_set), _PRETRAIN_DROPOUT)
        super().__init__(encoder, recipe, data, seed)

    @classmethod
    @override
    def check(cls, network: Network, recipe: Any, inputs: InputSpec, option: str) -> None:
        require_encoder(network, option)


def _recipe_warnings(
    network: Network, recipe: StagingRecipe, stages: StageSet, key: str
) -> list[str]:
    warnings = []
    weighted = recipe.class_weights if isinstance(recipe.class_weights, dict) else {}
    if absent := [name for name in weighted if name not in stages.names]:
        warnings.append(
            f"{key}.class_weights cannot apply to {listing(absent)}, since the run's stages are "
            f"{listing(stages.names)}."
        )
    if recipe.class_weights is True and recipe.sampling in ("oversampled", "balanced_sequences"):
        warnings.append(
            f"{key}.sampling={recipe.sampling} and class_weights both make up for rare stages, "
            f"so those count twice. Set {key}.class_weights=false."
        )
    draws_sequences = recipe.sampling.endswith("sequences") and recipe.sequence_length > 1
    if network.context_epochs > 1 and not (network.context or draws_sequences):
        warnings.append(
            f"{type(network.backbone).__name__} reads {network.context_epochs} epochs together, "
            f"but {key} draws single ones, so its layers across epochs learn nothing. "
            f"Set {key}.sampling=sequences, with a sequence_length over 1."
        )
    return warnings


def _sampler(recipe: StagingRecipe, context: int, **shared: Any) -> samplers.BatchSampler:
    if recipe.sampling == "sequences":
        return samplers.SequenceSampler(
            length=recipe.sequence_length, step=recipe.sequence_step, **shared
        )
    if recipe.sampling == "consecutive_sequences":
        return samplers.ConsecutiveSequenceSampler(length=recipe.sequence_length, **shared)
    if recipe.sampling == "balanced_sequences":
        return samplers.BalancedSequenceSampler(length=recipe.sequence_length, **shared)
    oversample = recipe.sampling == "oversampled"
    return samplers.EpochSampler(context=context, oversample=oversample, **shared)
