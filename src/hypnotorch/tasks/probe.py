"""The linear probe: multinomial logistic regression on frozen embeddings."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn import functional
from typing_extensions import override

from hypnotorch.data.samplers import class_weights
from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.naming import option
from hypnotorch.networks import Network, ProbedEncoder
from hypnotorch.networks.inference import embed_night, evaluating
from hypnotorch.networks.interfaces import EmbedsInContext, offers, require_encoder
from hypnotorch.tasks.staging import StagingModule
from hypnotorch.tasks.task import Batch

log = logging.getLogger(__name__)

_ROWS = 8192  # held in float64 at a time
_ABSENT = -1e4  # the logit of a stage that has no training label
_MAX_ITERATIONS = 10_000
_TOLERANCE = 1e-7


class LinearProbeModule(StagingModule):
    """A linear classifier on a frozen encoder. One pass fits it.

    The training steps gather the embeddings, and after the last one L-BFGS finds the optimum of
    scikit-learn's balanced `LogisticRegression`. `network` is the encoder under that classifier.

    Args:
        probe_c: The inverse of the strength of the L2 penalty.
        n_outputs: The number of stages, if it is not the encoder's own.
    """

    method = "linear_probe"

    def __init__(
        self, encoder: Network, *, probe_c: float = 1.0, n_outputs: int | None = None
    ) -> None:
        require_encoder(encoder, "the linear probe", may_use_context=True)
        network = ProbedEncoder(encoder.backbone, n_outputs or encoder.n_outputs)
        network.pipeline = encoder.pipeline and replace(encoder.pipeline, stages=None)
        super().__init__(network, class_weights=False)
        self.probe_c = probe_c
        self._gathered: list[tuple[Tensor, Tensor, Tensor]] = []

    @override
    def on_train_start(self) -> None:
        super().on_train_start()
        log.info("Fitting the linear probe.")
        if (data := self._data) and data.options.soft_labels:
            data.warn([f"The probe fits hard labels, so {option('soft_labels')} has no effect."])

    @override
    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        kept = batch.labels != UNSCORED if batch.scored is None else batch.scored
        embeddings, labels = self._embed(batch)[kept], batch.labels[kept]
        nights = batch.night.view(-1, *[1] * (kept.ndim - 1))
        self._gathered.append(
            (((nights << 32) + batch.epoch)[kept].cpu(), embeddings.cpu(), labels.cpu())
        )
        logits = self.network.head(embeddings).float()
        loss = functional.cross_entropy(logits, labels, ignore_index=UNSCORED, reduction="sum")
        return loss / (labels != UNSCORED).sum().clamp(min=1)

    @override
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if batch_idx + 1 == self.trainer.num_training_batches:  # before the validation
            self._solve()

    @override
    def on_train_epoch_end(self) -> None:
        if self._gathered:  # The pass was cut short.
            self._solve()

    @override
    def configure_optimizers(self) -> Any:
        # The steps must leave the classifier alone, but the Trainer counts them by an optimiser.
        return torch.optim.SGD(self.trained_parameters(), lr=0.0)

    def _network_parameters(self) -> list[nn.Parameter]:
        return list(self.network.head.parameters())

    def _embed(self, batch: Batch) -> Tensor:
        x, encoder = batch.x, self.network.backbone
        if not len(x):
            return x.new_empty(0, self.network.n_features)
        if batch.groups is not None:
            return embed_night(encoder, x, batch.groups).to(self.device)
        if offers(encoder, EmbedsInContext):
            raise HypnotorchError(
                f"{type(encoder).__name__} embeds an epoch among its neighbours, so its probe "
                "needs whole nights. Use data.with_sampling(Nights())."
            )
        with evaluating(self.network):
            return self.network.embed(x) if x.ndim == 4 else self.network.encode(x)

    def _solve(self) -> None:
        """Fit the classifier to the embeddings of all ranks, each epoch once and in order."""
        by_rank, self._gathered = [self._gathered] * self.trainer.world_size, []
        if len(by_rank) > 1:
            distributed.all_gather_object(by_rank, by_rank[0])
        epochs, embeddings, labels = map(
            torch.cat, zip(*(p for own in by_rank for p in own), strict=True)
        )
        rows = torch.from_numpy(np.unique(epochs.numpy(), return_index=True)[1])
        rows = rows[~embeddings[:, 0].isnan()[rows]]  # The encoder leaves out blank epochs.
        embeddings, labels = embeddings[rows].to(self.device), labels[rows].to(self.device)
        layer = fit_logistic_regression(embeddings, labels, len(self.classes), self.probe_c)
        self.network.head.load_state_dict(layer)


def fit_logistic_regression(
    embeddings: Tensor, labels: Tensor, n_stages: int, c: float
) -> dict[str, Tensor]:
    """Minimise what scikit-learn's balanced `LogisticRegression` does, and return a linear layer.

    All of `embeddings` set the standardisation, which is folded into the layer; only those with
    a label are fitted. The fit is convex and needs float64, which Apple's GPU lacks.
    """
    if embeddings.device.type == "mps":
        embeddings, labels = embeddings.cpu(), labels.cpu()
    mean, deviation = embeddings.mean(0).double(), embeddings.std(0, correction=0).double()
    scale = torch.where(deviation > 1e-6 * mean.abs(), deviation, 1)
    x = embeddings[labels != UNSCORED]
    present, y = labels[labels != UNSCORED].unique(return_inverse=True)
    balance = mean.new_tensor(class_weights(labels.cpu().numpy()))[present]
    # For two classes scikit-learn fits one vector, the difference of our two.
    penalty = (2 if len(present) == 2 else 1) / c
    weight = mean.new_zeros(len(present), x.shape[1], requires_grad=True)
    bias = mean.new_zeros(len(present), requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [weight, bias],
        max_iter=_MAX_ITERATIONS,
        tolerance_grad=_TOLERANCE,
        tolerance_change=1e-13,
        history_size=20,
        line_search_fn="strong_wolfe",
    )

    def objective() -> Tensor:
        optimizer.zero_grad()
        total = penalty / 2 * weight.square().sum() / len(y)
        total.backward()
        for rows, own in zip(x.split(_ROWS), y.split(_ROWS), strict=True):
            logits = functional.linear((rows - mean) / scale, weight, bias)
            loss = functional.cross_entropy(logits, own, balance, reduction="sum") / len(y)
            loss.backward()
            total = total.detach() + loss.detach()
        return total

    optimizer.step(objective)
    objective()
    if weight.grad is not None and weight.grad.abs().max() > 1e3 * _TOLERANCE:
        log.warning(f"The linear probe stopped short of convergence. Lower {option('probe_c')}.")
    layer = {"weight": x.new_zeros(n_stages, x.shape[1]), "bias": x.new_full((n_stages,), _ABSENT)}
    layer["weight"][present] = (weight / scale).detach().float()
    layer["bias"][present] = (bias - weight @ (mean / scale)).detach().float()
    return layer
