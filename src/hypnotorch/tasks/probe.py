"""The linear probe: multinomial logistic regression on frozen embeddings."""

import logging

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from hypnotorch.data.samplers import class_weights
from hypnotorch.hypnogram import STAGES, UNSCORED

log = logging.getLogger(__name__)

_ROWS = 8192  # held in float64 at a time
_ABSENT = -1e4  # the logit of a stage that has no training label
_MAX_ITERATIONS = 10_000
_TOLERANCE = 1e-7


class LinearProbe(LightningModule):
    """Minimises what scikit-learn's balanced `LogisticRegression` does, in one L-BFGS step.

    All of `embeddings` set the standardisation; only those with a label are fitted.
    """

    def __init__(self, embeddings: Tensor, labels: Tensor, c: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.mean, deviation = embeddings.mean(0).double(), embeddings.std(0, correction=0).double()
        self.scale = torch.where(deviation > 1e-6 * self.mean.abs(), deviation, 1)
        self.x = embeddings[labels != UNSCORED]
        self.present, self.y = labels[labels != UNSCORED].unique(return_inverse=True)
        self.weights = torch.tensor(class_weights(labels.numpy())).double()[self.present]
        # For two classes scikit-learn fits one vector, the difference of our two.
        self.penalty = (2 if len(self.present) == 2 else 1) / c
        self.weight = nn.Parameter(torch.zeros(len(self.present), embeddings.shape[1]).double())
        self.bias = nn.Parameter(torch.zeros(len(self.present)).double())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS(
            self.parameters(),
            max_iter=_MAX_ITERATIONS,
            tolerance_grad=_TOLERANCE,
            tolerance_change=1e-13,
            history_size=20,
            line_search_fn="strong_wolfe",
        )

    def training_step(self, _: object) -> None:
        self.optimizers().step(self._objective)  # type: ignore[union-attr]
        self._objective()
        assert self.weight.grad is not None
        if self.weight.grad.abs().max() > 1e3 * _TOLERANCE:
            log.warning("The linear probe stopped short of convergence. Try a smaller ssl.probe_c.")

    def _objective(self) -> Tensor:
        self.zero_grad()
        total = self.penalty / 2 * self.weight.square().sum() / len(self.y)
        self.manual_backward(total)
        for x, y in zip(self.x.split(_ROWS), self.y.split(_ROWS), strict=True):
            logits = functional.linear((x - self.mean) / self.scale, self.weight, self.bias)
            loss = functional.cross_entropy(logits, y, self.weights, reduction="sum") / len(self.y)
            self.manual_backward(loss)
            total = total.detach() + loss.detach()
        return total

    @torch.no_grad()
    def as_head(self) -> dict[str, Tensor]:
        """Return the weights of the linear layer that does the same on raw embeddings."""
        weight = torch.zeros(len(STAGES), self.weight.shape[1])
        bias = torch.full((len(STAGES),), _ABSENT)
        weight[self.present] = (self.weight / self.scale).float()
        bias[self.present] = (self.bias - self.weight @ (self.mean / self.scale)).float()
        return {"weight": weight, "bias": bias}
