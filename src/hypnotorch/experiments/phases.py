"""A run's list of phases. This is the one place that knows which kinds there are."""

import logging
from collections.abc import Callable

import torch
from hydra.utils import get_class

from hypnotorch.data.prepared import PreparedData
from hypnotorch.errors import HypnotorchError
from hypnotorch.experiments.objects import with_objects
from hypnotorch.experiments.settings import PretextSettings, keys_under
from hypnotorch.experiments.start import Start
from hypnotorch.models import Network, ProbedEncoder
from hypnotorch.tasks.pretext import Pretext
from hypnotorch.tasks.probe import Probe
from hypnotorch.tasks.recipes import PretextRecipe
from hypnotorch.tasks.staging import Staging
from hypnotorch.tasks.task import Phase

log = logging.getLogger(__name__)

_PRETRAIN_DROPOUT = 0.5


def plan_phases(start: Start) -> Callable[[PreparedData], list[Phase]]:
    """Check the recipes now, and return what makes the phases once the data is there."""
    settings = start.settings
    seed, model = settings.run.seed, settings.model
    pretext = _pretext(settings.pretext) if settings.pretext else None
    pretrain = with_objects(model.pretrain, "model.pretrain") if model.pretrain else None
    train = with_objects(model.train, "model.train")

    def self_supervised(network: Network, data: PreparedData) -> list[Phase]:
        probe = Probe(network, data, seed, settings.ssl.probe_c)
        if pretext is None:
            return [probe]
        task, recipe = pretext
        return [task(network, recipe, data, seed), probe]

    def supervised(network: Network, data: PreparedData) -> list[Phase]:
        earlier = []
        if pretrain:
            encoder = ProbedEncoder(network, settings.data.stages, _PRETRAIN_DROPOUT)
            earlier.append(Staging(encoder, pretrain, data, seed, phase="pretrain"))
        last = Staging(network, train, data, seed)
        last.earlier_phases = tuple(earlier)
        last.competes = start.initial is not None and settings.ssl.name == "none"
        return [*earlier, last]

    def make(data: PreparedData) -> list[Phase]:
        network = start.network_for(data.n_chans)
        torch.manual_seed(seed + 1)  # for the temporary heads
        return self_supervised(network, data) if settings.probes else supervised(network, data)

    return make


def _pretext(settings: PretextSettings) -> tuple[type[Pretext], PretextRecipe]:
    with keys_under("ssl"):
        task = get_class(settings.target)
    if not issubclass(task, Pretext):
        raise HypnotorchError(f"{settings.target} must subclass hypnotorch.tasks.pretext.Pretext.")
    with keys_under("ssl", task.recipe_class):
        return task, with_objects(task.recipe_class(**settings.keys), "ssl")
