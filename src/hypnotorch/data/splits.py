"""Splitting subjects, never nights or epochs, into training, validation and test."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from hypnotorch.data.sources.source import Cohorts, SubjectRef, match_subjects, named_cohort
from hypnotorch.data.split_file import read_split_file
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.naming import option
from hypnotorch.options import Options

log = logging.getLogger(__name__)

_USUAL_SHARE = 0.2

Share = Annotated[float, Field(ge=0, lt=1)] | list[SubjectRef]


class Split(NamedTuple):
    """The subjects to train, validate and test on."""

    train: list[str]
    val: list[str]
    test: list[str]


class SplitOptions(Options):
    """The keys under `data.split`."""

    val: Share = _USUAL_SHARE
    test: Share = _USUAL_SHARE
    folds: int | None = Field(None, ge=2)
    fold: int = Field(0, ge=0)
    seed: int = Field(0, ge=0)
    file: Path | None = None

    @model_validator(mode="after")
    def _check_folds(self) -> Self:
        if self.file:
            if self.folds or self.test != _USUAL_SHARE:
                raise ValueError("the file chooses the test subjects, so leave out folds and test")
        elif self.fold >= (self.folds or 1):
            raise ValueError(
                f"fold={self.fold} needs more than {self.fold} folds; they count from 0"
            )
        if self.folds and isinstance(self.test, list):
            raise ValueError("the fold chooses the test subjects, so give folds or test, not both")
        return self

    def subjects_in_file(self, subjects: Sequence[str], cohorts: Cohorts | None) -> list[str]:
        """Return the subjects that the file names, and say who is only here or only there."""
        assert self.file
        known = sorted(set(subjects))
        places, absent = read_split_file(self.file.expanduser(), known, cohorts)
        if absent:
            log.warning(f"{self.file} names {listing(absent)}, who are not in this run's data.")
        if others := [subject for subject in known if subject not in places]:
            log.warning(f"{self.file} does not name {listing(others)}, so they are left out.")
        return list(places)

    def _from_file(
        self, path: Path, known: list[str], cohorts: Cohorts | None, others_train: bool
    ) -> Split:
        places, _ = read_split_file(path.expanduser(), known, cohorts)
        if folds := sorted({place for place in places.values() if isinstance(place, int)}):
            if self.fold not in folds:
                raise HypnotorchError(
                    f"{path} has the folds {listing(folds, most=20)}. Choose with {option('fold')}."
                )
            test: list[SubjectRef] = [name for name in places if places[name] == self.fold]
            return SplitOptions(val=self.val, test=test, seed=self.seed).apply(
                known, cohorts, others_train
            )
        if self.fold or self.val != _USUAL_SHARE:
            raise HypnotorchError(
                f"{path} gives the whole split, so leave out {option('val')} and {option('fold')}."
            )
        if "train" not in places.values() and not others_train:
            raise HypnotorchError(f"{path} leaves nobody to train on. Add rows with 'train'.")
        return Split(*(sorted(s for s in places if places[s] == part) for part in Split._fields))

    def apply(
        self, subjects: Sequence[str], cohorts: Cohorts | None = None, others_train: bool = False
    ) -> Split:
        """Split the subjects. Fractions leave out the test fold and any cohort that is named.

        Args:
            others_train: There are further subjects to train on, so all of these can be held out.
        """
        known = sorted(set(subjects))
        if self.file:
            return self._from_file(self.file, known, cohorts, others_train)
        pool = [known[i] for i in np.random.default_rng(self.seed).permutation(len(known))]
        val, test = (
            match_subjects(share, known, option(name), cohorts) if isinstance(share, list) else []
            for name, share in (("val", self.val), ("test", self.test))
        )
        if both := sorted(set(val) & set(test)):
            raise HypnotorchError(
                f"{option('val')} and {option('test')} both name {listing(both)}. Keep each in one."
            )
        pool = [subject for subject in pool if subject not in val + test]
        total = len(known)
        for share, named in ((self.val, val), (self.test, test)):
            if isinstance(share, list) and any(named_cohort(s, known, cohorts) for s in share):
                total -= len(named)
        if self.folds:
            if self.folds > len(pool):
                raise HypnotorchError(
                    f"{self.folds} folds need as many subjects, and there are {len(pool)}. "
                    f"Lower {option('folds')}."
                )
            test = pool[self.fold :: self.folds]
            total -= len(test)
        elif not isinstance(self.test, list):
            test = pool[: _count(self.test, total)]
        pool = [subject for subject in pool if subject not in test]
        if not isinstance(self.val, list):
            # Start at another place in each fold, so that the same few do not always validate.
            turn = self.fold * len(pool) // (self.folds or 1)
            val = (pool[turn:] + pool[:turn])[: _count(self.val, total)]
        train = [subject for subject in pool if subject not in val]
        if not (train or others_train):
            advice = f"Lower {option('val')} and {option('test')}, or add {option('val', [])}."
            if len(known) == 1:
                advice = f"To train without a test, add {option('val', [])} {option('test', [])}."
            elif len(known) == 2 and not self.folds:
                advice = (
                    f"To train on one and test on the other, add {option('val', [])} "
                    f"{option('test', [known[1]])}."
                )
            raise HypnotorchError(
                f"The split leaves none of {counted(len(known), 'subject')} ({listing(known)}) to "
                f"train on. {advice}"
            )
        return Split(sorted(train), sorted(val), sorted(test))


def split_record(split: Split, options: SplitOptions, fingerprints: list[str]) -> dict[str, Any]:
    """Return what a checkpoint holds of a split: its subjects, its keys and its nights."""
    return {"split": split._asdict(), "keys": _keys(options), "fingerprints": fingerprints}


def restore_split(
    record: Mapping[str, Any], own: Split, options: SplitOptions, fingerprints: list[str]
) -> Split:
    """Return a checkpoint's split, since a new one could test on whom it was trained on.

    Other nights, or a split that was asked for with other keys, keep their `own`.
    """
    other_keys = record.get("keys", _keys(options)) != _keys(options)
    other_nights = "fingerprints" in record and set(record["fingerprints"]).isdisjoint(fingerprints)
    if not record.get("split") or other_keys or other_nights:
        return own
    saved = Split(*(record["split"][part] for part in Split._fields))
    then, now = ({*one.train, *one.val, *one.test} for one in (saved, own))
    if gone := sorted(then - now):
        raise HypnotorchError(
            f"The data of the checkpoint no longer has {listing(gone)}. Restore those recordings, "
            "or start a new run from its model."
        )
    if added := sorted(now - then):
        log.warning(f"The checkpoint keeps its split, which leaves out the new {listing(added)}.")
    return saved


def _keys(options: SplitOptions) -> dict[str, Any]:
    return options.model_dump() | {"file": options.file and options.file.name}


def _count(fraction: float, total: int) -> int:
    return max(round(fraction * total), 1) if fraction else 0
