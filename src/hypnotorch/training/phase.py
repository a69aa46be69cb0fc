"""A phase: one step of a run, such as pre-training, training or fitting a probe."""

from dataclasses import dataclass

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.tasks.recipes import ProbeRecipe, Recipe
from hypnotorch.tasks.task import SleepModule


@dataclass(frozen=True)
class Phase:
    """A module, the data that it is fitted on, and the recipe that says for how long."""

    module: SleepModule
    data: SleepDataModule
    recipe: Recipe | ProbeRecipe
    validates_first: bool = False  # so that its starting weights can be kept as the best

    @property
    def name(self) -> str:
        """Its name in the history and the trackers."""
        return self.recipe.phase

    @property
    def is_tested(self) -> bool:
        """Whether its scores are reported. Those of a temporary classifier are not."""
        return self.name != "pretrain"
