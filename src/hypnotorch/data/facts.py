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
from hypnotorch.naming import option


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


def check_covariates(nights: Sequence[Night], wanted: Sequence[str]) -> None:
    """Refuse a covariate that no night has."""
    for title in wanted:
        if all(covariate_of(night.covariates, title) is None for night in nights):
            known = dict.fromkeys(own for night in nights for own in night.covariates)
            raise HypnotorchError(
                f"{option('covariates')} names '{title}', which these nights lack. They have "
                f"{listing(known, most=20)}. Add that column to their manifest."
            )


def _are_numbers(cells: Sequence[str], title: str) -> bool:
    """Whether a column holds numbers. A stray word must not turn ages into categories."""
    words = [cell for cell in cells if cell and parse_number(cell) is None]
    if 0 < 2 * len(words) < sum(map(bool, cells)):
        raise HypnotorchError(
            f"The covariate '{title}' holds numbers, and also '{words[0]}'. "
            "Write a number there, or leave the cell empty."
        )
    return not words
