"""What every data source provides, and how subjects are named and chosen."""

import os
import re
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from pydantic import model_validator

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import Stages
from hypnotorch.naming import option
from hypnotorch.options import Options

SubjectRef = int | str
Cohorts = Mapping[str, Sequence[str]]  # each cohort's subjects


@dataclass(frozen=True)
class Night:
    """One night that a source lists: its files, and whose it is."""

    name: str
    subject: str
    path: Path
    hypnograms: tuple[Path, ...] = ()  # none: any stages are inside the recording
    cohort: str | None = None  # None: the run has one cohort
    channels: tuple[str, ...] = ()  # this file's own, in place of data.channels
    stage_map: str | None = None  # in place of data.hypnogram.stage_map
    lights_off: str | None = None  # a clock time, or seconds into the recording
    lights_on: str | None = None
    wake_margin_minutes: float | None = None  # where data.wake_margin_minutes is null
    parts: tuple[Path, ...] = ()  # further files of the same night, placed by their start times
    sfreq: float | None = None  # of an array or a table of samples
    unit: str | None = None
    covariates: Mapping[str, Any] = field(default_factory=dict, hash=False)  # like {"age": 54}
    stage_column: str | None = None  # the only one that a person scored
    labels: Mapping[str, str] = field(default_factory=dict, hash=False)  # like {"EEG": "C4-A1"}
    dataset: str | None = None  # the public one that it is from
    own_epochs: bool = False  # Its scoring may be in epochs of any length that it shows.
    consensus: bool = False  # Its hypnograms are several scorers', who vote.

    @property
    def number(self) -> int | None:
        """Which of its subject's nights this is, where a Sleep-EDF name tells."""
        return int(self.path.name[5]) if sleep_edf_subject(self.path.name) else None


class Source(Options):
    """A cohort. Its fields are keys under `data`."""

    known_channels: ClassVar[tuple[str, ...]] = ()  # lets a typo fail before any download
    dataset: ClassVar[str | None] = None  # a public one, which a model may have been trained on
    takes_several_roots: ClassVar[bool] = False

    root: Path | None = None
    cache_dir: Path = Path("data/cache")

    @model_validator(mode="before")
    @classmethod
    def _check_root(cls, values: Any) -> Any:
        root = values.get("root") if isinstance(values, dict) else None
        if isinstance(root, list | tuple) and not cls.takes_several_roots:
            raise ValueError(
                f"{option('root')} is a list, which only {option('data', 'folder')} takes. "
                "Give one folder, or use that, where a copy of Sleep-EDF can be one of the cohorts"
            )
        return values

    @abstractmethod
    def find(self) -> list[Night]:
        """List the nights, quickly. Their files need not exist yet."""

    def fetch(self, nights: list[Night]) -> list[Night]:
        """Make the files of `nights` exist, and return the nights with their final paths."""
        return nights

    def public_dataset(self) -> str | None:
        """Return the public dataset that these nights are from."""
        return self.dataset

    def citations(self) -> list[str]:
        """Return what a report cites for these nights."""
        return []

    def compare_with_published(
        self, stored: Sequence[tuple[Night, Stages]], whole_nights: bool
    ) -> list[str]:
        """Return how all of its nights, once stored, differ from the published counts."""
        return []

    def explain_unpaired(self) -> str:
        """Return a sentence on where the stages of nights without any may be, if that is known."""
        return ""


def sleep_edf_subject(name: str) -> str | None:
    """Return SC07 for SC4071E0-PSG.edf, and None for names of other kinds."""
    match = re.match(r"(SC(?=4)|ST(?=7))\d(\d\d)\d(?:[A-Z]\w?)?(?![^\W_])", name.upper())
    return match[1] + match[2] if match else None


def cohorts_of(nights: Iterable[Night]) -> dict[str, list[str]]:
    """Return each cohort's subjects, or nothing if the run has one cohort."""
    subjects = defaultdict(set)
    for night in nights:
        if night.cohort is not None:
            subjects[night.cohort].add(night.subject)
    return {cohort: sorted(members) for cohort, members in subjects.items()}


def named_cohort(item: SubjectRef, known: Sequence[str], cohorts: Cohorts | None) -> str | None:
    """Return the cohort that `item` names, by its name or by the path of its folder."""
    text = str(item)
    if not cohorts or text in known:
        return None
    if text in cohorts:
        return text
    if alike := [name for name in cohorts if name.casefold() == text.casefold()]:
        return alike[0]
    if text.isdecimal():
        return None
    path = "/" + "/".join(path_parts(Path(text))).casefold()
    endings = [name for name in cohorts if path.endswith(f"/{name.casefold()}")]
    return max(endings, key=len, default=None)


def path_parts(folder: Path) -> tuple[str, ...]:
    """Return the folders down to this one, without following links, which have their own names."""
    with suppress(RuntimeError):  # "~name" need not be a user.
        folder = folder.expanduser()
    return Path(os.path.normpath(folder.absolute())).parts


def match_subjects(
    wanted: Sequence[SubjectRef], known: Sequence[str], key: str, cohorts: Cohorts | None = None
) -> list[str]:
    """Return the subjects that `wanted` names: in full, by the ending number, or by cohort."""
    found = []
    for item in map(str, wanted):
        if cohorts and (cohort := named_cohort(item, known, cohorts)):
            matches = sorted(set(cohorts[cohort]) & set(known))
            if not matches:
                raise HypnotorchError(
                    f"{key} names the cohort {cohort}, none of whose subjects is left in this run. "
                    f"Check {option('subjects')}, and that its nights have stages."
                )
        elif len(matches := subjects_named(item, known, cohorts or {})) != 1:
            cause = f"could be {listing(matches)}" if matches else "is not among the subjects"
            also = f"the cohorts {listing(cohorts, most=12)}, or from " if cohorts else ""
            raise HypnotorchError(
                f"{key} names '{item}', which {cause}. Choose from {also}{listing(known, most=12)}."
            )
        found += matches
    return sorted(set(found))


def subjects_named(item: str, known: Sequence[str], cohorts: Cohorts) -> list[str]:
    """Return every subject that a name or a number could stand for."""

    def number(name: str) -> int | None:
        digits = re.search(r"\d+$", name)
        return int(digits[0]) if digits else None

    matches = [name for name in known if name == item]
    matches = matches or [n for n in known if n.casefold() in (item.casefold(), f"sub-{item}")]
    matches = matches or [n for n in known if item.isdecimal() and number(n) == int(item)]
    if matches:
        return matches
    for cohort, members in cohorts.items():  # A subject's cohort may be left out, or added.
        prefix = f"{cohort}/"
        short = {name.removeprefix(prefix): name for name in members if name in known}
        matches += [
            short[name] for name in subjects_named(item.removeprefix(prefix), list(short), {})
        ]
    return sorted(set(matches))
