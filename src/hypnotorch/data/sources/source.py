"""What every data source provides, and how subjects are named and chosen."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.options import Options

SubjectRef = int | str


@dataclass(frozen=True)
class Night:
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

    @property
    def number(self) -> int | None:
        """Which of its subject's nights this is, where a Sleep-EDF name tells."""
        return int(self.path.name[5]) if sleep_edf_subject(self.path.name) else None


class Source(Options):
    """A cohort. Its fields are keys under `data`."""

    known_channels: ClassVar[tuple[str, ...]] = ()  # lets a typo fail before any download

    root: Path | None = None
    cache_dir: Path = Path("data/cache")

    @abstractmethod
    def find(self) -> list[Night]:
        """List the nights, quickly. Their files need not exist yet."""

    def fetch(self, nights: list[Night]) -> list[Night]:
        """Make the files of `nights` exist, and return the nights with their final paths."""
        return nights


def sleep_edf_subject(name: str) -> str | None:
    """Return SC07 for SC4071E0-PSG.edf, and None for names of other kinds."""
    match = re.match(r"(SC(?=4)|ST(?=7))\d(\d\d)\d(?:[A-Z]\w?)?(?![^\W_])", name.upper())
    return match[1] + match[2] if match else None


def match_subjects(wanted: Sequence[SubjectRef], known: Sequence[str], key: str) -> list[str]:
    """Return the subjects that `wanted` names, in full or by the number that ends the name."""

    def number(name: str) -> int | None:
        digits = re.search(r"\d+$", name)
        return int(digits[0]) if digits else None

    found = []
    for item in map(str, wanted):
        matches = [name for name in known if name == item]
        matches = matches or [n for n in known if n.casefold() in (item.casefold(), f"sub-{item}")]
        matches = matches or [n for n in known if item.isdecimal() and number(n) == int(item)]
        if len(matches) != 1:
            cause = f"could be {listing(matches)}" if matches else "is not among the subjects"
            raise HypnotorchError(
                f"{key} names '{item}', which {cause}. Choose from {listing(known, most=12)}."
            )
        found += matches
    return sorted(set(found))
