"""A batch: windows, their labels, and whose they are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

Groups = Sequence[Sequence[int]]


@dataclass
class Batch:
    """A batch of any sampling. It unpacks as `x, labels`.

    A whole night is a batch too, with a sample for each epoch.

    Args:
        x: `(batch, channels, samples)`, or `(batch, epochs, channels, samples)`.
        labels: The stages, with -1 where an epoch is unscored, or a pretext task's classes.
        epoch: The place of each epoch in its night, with -1 for padding.
        night: For each sample, its index in the DataModule's `nights`.
        subject: For each sample, its index in the DataModule's `subjects`.
        cohort: For each sample, its index in the DataModule's `cohorts`.
        covariates: For each name, a number or the index of a category for each sample.
        continued: For consecutive sequences, whether a row goes on from the last batch's.
        groups: For a whole night, the sets of channels that the network reads together.
        scored: For a whole night, the epochs with a stage, even if a label budget hides it.
        targets: Under soft labels or a teacher, each stage's probability beside each label.
    """

    x: Tensor
    labels: Tensor
    epoch: Tensor
    night: Tensor
    subject: Tensor
    cohort: Tensor
    covariates: dict[str, Tensor]
    continued: Tensor | None = None
    groups: Groups | None = None
    scored: Tensor | None = None
    targets: Tensor | None = None

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.x, self.labels))

    def __getitem__(self, index: Any) -> Any:
        return (self.x, self.labels)[index]

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Return the batch on another device."""
        return self._map(lambda tensor: tensor.to(*args, **kwargs))

    def pin_memory(self) -> Self:
        """Return the batch in pinned memory, as a DataLoader asks for."""
        return self._map(Tensor.pin_memory)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        changed: Any = {k: change(v) for k, v in vars(self).items() if isinstance(v, Tensor)}
        covariates = {name: change(values) for name, values in self.covariates.items()}
        return replace(self, covariates=covariates, **changed)
