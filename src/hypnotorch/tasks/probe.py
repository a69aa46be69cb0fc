"""The linear probe: multinomial logistic regression on frozen embeddings."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from typing_extensions import override

from hypnotorch.data.nights import InputSpec, PreparedNight
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.samplers import class_weights
from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.inference import embed_night
from hypnotorch.evaluation.splits import score_held_out
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.networks import Network, ProbedEncoder
from hypnotorch.reports import run
from hypnotorch.runs.results import Results, Section
from hypnotorch.tasks.phase import Phase, fit_statistics, require_encoder, seed_weights
from hypnotorch.tasks.recipes import ProbeRecipe
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)

_ROWS = 8192  # held in float64 at a time
_ABSENT = -1e4  # the logit of a stage that has no training label
_MAX_ITERATIONS = 10_000
_TOLERANCE = 1e-7
_NIGHTS_IN_PCA = 10


class LinearProbe(Phase):
    """A phase without passes, which probes the encoder and an untrained one to set beside it."""

    recipe_class = ProbeRecipe

    def __init__(
        self, network: Network, recipe: ProbeRecipe, data: PreparedData, seed: int
    ) -> None:
        self.encoder, self.recipe, self.data, self.seed = network, recipe, data, seed

    @classmethod
    @override
    def check(cls, network: Network, recipe: Any, inputs: InputSpec, option: str) -> None:
        require_encoder(network, option, may_use_context=True)
        if inputs.montage.mode == "pairs":
            raise HypnotorchError(f"{option} needs model.channel_pairs=false.")

    @override
    def finish(self, results: Results, device: torch.device) -> Network:
        data = self.data
        self.encoder.to(device)
        if not any(night.labelled for night in data.part("train")):
            log.info("There are no training labels, so the run ends with the encoder.")
            return ProbedEncoder(self.encoder, len(data.stage_set))
        log.info("Fitting the linear probe, on this encoder and on an untrained one.")
        seed_weights(self.seed)  # the weights that training starts from
        untrained = fit_statistics(self.encoder.untrained(), data).to(device)
        results.add_extra("random_encoder", score_held_out(self.fit(untrained), data))
        if nights := (data.part("test") or data.part("val"))[:_NIGHTS_IN_PCA]:
            self._draw_embeddings(results, untrained, nights)
        return self.fit(self.encoder)

    def fit(self, encoder: Network) -> ProbedEncoder:
        """Return `encoder` under a classifier that is fitted to the training labels."""
        nights, n_stages = self.data.part("train"), len(self.data.stage_set)
        scored = np.concatenate([night.stages != UNSCORED for night in nights])
        labels = torch.from_numpy(self.data.training_labels(self.seed)[scored]).long()
        probed = ProbedEncoder(encoder, n_stages)
        probed.head.load_state_dict(
            fit_logistic_regression(
                embed_scored(encoder, nights), labels, n_stages, self.recipe.probe_c
            )
        )
        return probed.to(next(encoder.parameters()).device).eval()

    def _draw_embeddings(
        self, results: Results, untrained: Network, nights: Sequence[PreparedNight]
    ) -> None:
        stages = np.concatenate([night.stages[night.stages != UNSCORED] for night in nights])
        if min(len(stages), untrained.n_embedding or 0) > 2:
            encoders = {"Trained encoder": self.encoder, "Untrained encoder": untrained}
            points = {name: embed_scored(own, nights).numpy() for name, own in encoders.items()}
            results.figures["embeddings"] = run.embeddings(points, stages, self.data.stage_set)
            text = "Principal components of the standardised embeddings of held-out epochs."
            results.sections.append(Section("Embeddings", text, "embeddings"))


def embed_scored(encoder: Network, nights: Sequence[PreparedNight]) -> Tensor:
    """Return the embeddings of the scored epochs of `nights`, in order."""
    labelled = [night for night in nights if night.labelled]
    with progress_bar() as bar:
        return torch.cat(
            [
                embed_night(encoder, night.windows, night.groups)[night.stages != UNSCORED]
                for night in bar.track(labelled, description="Embedding")
            ]
        )


def fit_logistic_regression(
    embeddings: Tensor, labels: Tensor, n_stages: int, c: float
) -> dict[str, Tensor]:
    """Minimise what scikit-learn's balanced `LogisticRegression` does, and return a linear layer.

    All of `embeddings` set the standardisation, which is folded into the layer; only those with
    a label are fitted. The fit is convex and needs float64, so it runs on the CPU.
    """
    mean, deviation = embeddings.mean(0).double(), embeddings.std(0, correction=0).double()
    scale = torch.where(deviation > 1e-6 * mean.abs(), deviation, 1)
    x = embeddings[labels != UNSCORED]
    present, y = labels[labels != UNSCORED].unique(return_inverse=True)
    balance = torch.tensor(class_weights(labels.numpy())).double()[present]
    # For two classes scikit-learn fits one vector, the difference of our two.
    penalty = (2 if len(present) == 2 else 1) / c
    weight = torch.zeros(len(present), x.shape[1], dtype=torch.float64, requires_grad=True)
    bias = torch.zeros(len(present), dtype=torch.float64, requires_grad=True)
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
        log.warning("The linear probe stopped short of convergence. Try a smaller ssl.probe_c.")
    layer = {"weight": torch.zeros(n_stages, x.shape[1]), "bias": torch.full((n_stages,), _ABSENT)}
    layer["weight"][present] = (weight / scale).detach().float()
    layer["bias"][present] = (bias - weight @ (mean / scale)).detach().float()
    return layer
