"""What a batch knows of each night: its subject, its cohort and its covariates, as numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hypnotorch.data.nights import PreparedNight
from hypnotorch.data.sources.source import Night
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.io.tables import normalise_name, parse_number

_MOST_GROUPS = 6


@dataclass(frozen=True)
class NightFacts:
    """Arrays with an entry for each night of a run, and the names that their numbers stand for."""

    subjects: list[str]
    cohorts: list[str]
    categories: dict[str, list[str]]  # of each covariate that is text
    subject: NDArray[np.int64]
    cohort: NDArray[np.int64]
    covariates: dict[str, NDArray[Any]]

    @classmethod
    def of(cls, nights: Sequence[PreparedNight], name: str, wanted: Sequence[str]) -> Self:
        """Number the nights' subjects, cohorts and `wanted` covariates. A lone cohort is `name`."""
        subjects, subject = np.unique([night.subject for night in nights], return_inverse=True)
        cohorts, cohort = np.unique([night.cohort or name for night in nights], return_inverse=True)
        covariates: dict[str, NDArray[Any]] = {}
        categories = {}
        for title in wanted:
            cells = [covariate_of(night.covariates, title) or "" for night in nights]
            if _are_numbers(cells, title):
                covariates[title] = np.array([parse_number(cell) for cell in cells], np.float32)
            else:
                categories[title] = found = sorted(set(cells) - {""})
                covariates[title] = np.array([found.index(c) if c else -1 for c in cells])
        return cls(subjects.tolist(), cohorts.tolist(), categories, subject, cohort, covariates)


def covariate_of(covariates: Mapping[str, Any], title: str) -> str | None:
    """Return a night's cell in a column, however its title is spelt, or None if it has none."""
    for own, cell in covariates.items():
        if normalise_name(own) == normalise_name(title):
            return "" if cell is None else str(cell)
    return None


def check_covariates(nights: Sequence[Night], wanted: Sequence[str], key: str) -> None:
    """Refuse a covariate that no night has. `key` is what names it."""
    for title in wanted:
        if all(covariate_of(night.covariates, title) is None for night in nights):
            known = dict.fromkeys(own for night in nights for own in night.covariates)
            raise HypnotorchError(
                f"{key} names '{title}', which these nights lack. They have "
                f"{listing(known, most=20)}. Add that column to their manifest."
            )


def subgroups_of(nights: Sequence[PreparedNight], title: str) -> dict[str, list[str]]:
    """Return the nights' names by a covariate. Many different numbers make three equal bands."""
    cells = [covariate_of(night.covariates, title) or "" for night in nights]
    order = sorted(set(cells) - {""})
    if len(order) > _MOST_GROUPS and _are_numbers(cells, title):
        values = np.array([parse_number(cell) for cell in cells], float)
        low, high = np.nanquantile(values, [1 / 3, 2 / 3], method="nearest")
        order = [f"below {low:g}", f"{low:g} to below {high:g}", f"{high:g} or more"]
        cells = [
            c and order[int(x >= low) + int(x >= high)] for c, x in zip(cells, values, strict=True)
        ]
    return {
        group or "unknown": [n.name for n, cell in zip(nights, cells, strict=True) if cell == group]
        for group in (*order, "")
    }


def _are_numbers(cells: Sequence[str], title: str) -> bool:
    """Whether a column holds numbers. A stray word must not turn ages into categories."""
    words = [cell for cell in cells if cell and parse_number(cell) is None]
    if 0 < 2 * len(words) < sum(map(bool, cells)):
        raise HypnotorchError(
            f"The covariate '{title}' holds numbers, and also '{words[0]}'. "
            "Write a number there, or leave the cell empty."
        )
    return not words
