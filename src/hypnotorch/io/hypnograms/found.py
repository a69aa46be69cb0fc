"""A hypnogram as a file gave it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hypnotorch.hypnogram import UNSCORED, Hypnogram, Shares


class Votes(NamedTuple):
    """The share of its scorers who chose each stage, for each row of a consensus."""

    onsets: NDArray[np.float64]  # rising, in the same seconds as the hypnogram's `origin`
    seconds: float
    shares: Shares


@dataclass(frozen=True)
class FileHypnogram(Hypnogram):
    """The stages of a file, with what its reader found out beside them."""

    row_seconds: float | None = None  # what a row was taken to last, if the file only counts them
    counter: str = ""  # the title of the column that counts them
    timed: bool = True  # False for a bare list, which says nothing of when it applies
    may_be_elapsed: bool = False  # `start` could be a time into the recording, like 00:10:00
    n_unlisted: int = 0  # epochs that the file skips, as opposed to marking them unscored
    n_from_model: int = 0  # epochs of a reviewed file that nobody looked at, and are unscored here
    by_machine: bool = False  # the title of its stages says that a program gave them
    recording_id: str = ""  # how the digest of its recording begins, if the file says
    notes: tuple[str, ...] = ()  # what was assumed in reading it
    open_ended: bool = False  # the file lists changes of stage, and not when the last one ends
    lights_off: tuple[float, ...] = ()  # the file's marks, in the same seconds as `origin`
    lights_on: tuple[float, ...] = ()
    unused_map: tuple[str, ...] = ()  # keys of the stage map that match nothing in the file
    reading: tuple[tuple[str, str], ...] = ()  # how it was read, like ("unit", "seconds")
    votes: Votes | None = None

    def votes_on_grid(self) -> Shares | None:
        """Return the scorers' votes for each epoch, with zeros where the file has none."""
        if self.votes is None:
            return None
        onsets, seconds, shares = self.votes
        middles = self.origin + self.epoch_seconds * (np.arange(len(self.stages)) + 0.5)
        rows = (np.searchsorted(onsets, middles, side="right") - 1).clip(min=0)
        found = shares[rows] * (abs(middles - onsets[rows] - seconds / 2) <= seconds / 2)[:, None]
        # A stage that was corrected by hand is no longer the votes' winner, and stays hard.
        wins = found[np.arange(len(found)), self.stages] >= found.max(1)
        return found * (wins & (self.stages != UNSCORED))[:, None]
