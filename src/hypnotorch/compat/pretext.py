"""The `Pretext` of releases 0.2 and 0.3, which was a module and its sampling in one class."""

from collections.abc import Sequence
from typing import Any, ClassVar

from numpy.random import Generator
from typing_extensions import override

from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.pretext_sampling import PretextSampling, check_negatives
from hypnotorch.data.samplers import Indices, Samples
from hypnotorch.errors import HypnotorchError
from hypnotorch.networks import Network
from hypnotorch.options import name_config_errors
from hypnotorch.tasks.pretext import ClassifyingPretextModule
from hypnotorch.tasks.recipes import PretextRecipe

_OPTIONS = (
    "optimizer",
    "scheduler",
    "scheduler_interval",
    "loss",
    "monitor",
    "encoder_lr",
    "gradient_clip",
    "reestimate_norms",
)


class Pretext(ClassifyingPretextModule):
    """A task without labels. A subclass gives `classes`, a head, `draw` and `forward`."""

    recipe_class: ClassVar[type[PretextRecipe]] = PretextRecipe  # its keys under `ssl`
    requirement = "this task"  # completes "too short for ..."
    loads_without_data = False
    unsaved_arguments = ("network", "recipe", "data", "seed")

    def __init__(self, network: Network, recipe: Any, data: PreparedData, seed: int) -> None:
        super().__init__(network, **{name: getattr(recipe, name) for name in _OPTIONS})
        self.recipe, self.data = recipe, data

    def draw(self, nights: Sequence[Indices], rng: Generator) -> Samples:
        """Return a pass's samples as `(samples, windows)` epochs, and their labels."""
        raise NotImplementedError

    def suffices(self, night: Indices, alone: bool) -> bool:
        """Whether a night can give samples. It is `alone` if its split has no other."""
        return True


class SamplingOfTask(PretextSampling):
    """The sampling that a `Pretext` has in its methods."""

    task: Any

    @override
    def draw(self, nights: Sequence[Indices], rng: Generator, epoch_seconds: float) -> Samples:
        return self.task.draw(nights, rng)

    @override
    def suffices(self, night: Indices, alone: bool, epoch_seconds: float) -> bool:
        return bool(self.task.suffices(night, alone))

    @override
    def requirement(self) -> str:
        return str(self.task.requirement)


def own_recipe(cls: type[Pretext], recipe: PretextRecipe, options: dict[str, Any]) -> PretextRecipe:
    """Return a recipe as the task's own class has it, with the objects among `options`."""
    with name_config_errors("ssl", cls.recipe_class):
        own = cls.recipe_class(**recipe.model_dump(by_alias=True))
    if unknown := list(own.model_extra or ()):
        raise HypnotorchError(f"There is no config key ssl.{unknown[0]}.")
    return own.model_copy(update={name: options[name] for name in _OPTIONS})


def check_other_nights(same_recording: bool, data: PreparedData) -> None:
    """Refuse to draw negatives from other recordings where there is only one."""
    for part in ("train", "val", "test"):
        check_negatives(same_recording, part, len(data.part(part)))
