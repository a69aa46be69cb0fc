"""Keeping the probabilities that the Trainer's loops give for each night."""

from typing import Any

import numpy as np
from lightning import Callback, Trainer
from numpy.typing import NDArray
from torch import Tensor, distributed

from hypnotorch.data.prepared import PreparedData
from hypnotorch.evaluation.metrics import NightPrediction
from hypnotorch.tasks.staging import StagingModule


class NightPredictions(Callback):
    """Keeps what `validate`, `test` and `predict` give for whole nights."""

    def __init__(self) -> None:
        self._by_night: dict[int, NDArray[np.float32]] = {}

    def _keep(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any) -> None:
        if trainer.state.fn == "fit" or not isinstance(module, StagingModule) or not len(batch.x):
            return
        if not (isinstance(outputs, Tensor) and outputs.ndim == 2):  # a subclass's own step
            outputs = module.predict_step(batch)
        self._by_night[int(batch.night[0])] = outputs.float().cpu().numpy()

    on_validation_batch_end = on_test_batch_end = on_predict_batch_end = _keep  # type: ignore[assignment]

    def take(self, data: PreparedData, part: str, module: StagingModule) -> list[NightPrediction]:
        """Return a split's nights from all ranks, and forget them. Every rank must ask."""
        by_rank, self._by_night = [self._by_night], {}
        if distributed.is_available() and distributed.is_initialized():
            by_rank *= distributed.get_world_size()
            distributed.all_gather_object(by_rank, by_rank[0])
        found = {index: shares for own in by_rank for index, shares in own.items()}
        weights = module.loss.weights
        return [
            NightPrediction(
                subject=night.subject,
                recording=night.name,
                origin=night.windows.origin,
                expert=night.stages,
                probabilities=found[index],
                cohort=night.cohort or data.options.name,
                epoch_seconds=data.options.epoch_seconds,
                class_weights=None if weights is None else weights.tolist(),
            )
            for index, night in zip(data.indices(part), data.part(part), strict=True)
            if night.labelled
        ]
