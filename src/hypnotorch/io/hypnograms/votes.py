"""The columns of a consensus file that give each stage's share of the votes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hypnotorch.hypnogram import StageSet
from hypnotorch.io.hypnograms.found import Votes
from hypnotorch.io.hypnograms.table import Column
from hypnotorch.io.hypnograms.vocabulary import named_stage, stage_code, words

PREFIX = "votes"


def vote_columns(columns: Sequence[Column]) -> dict[Column, str]:
    """Return the columns like `votes_N2`, each with its stage."""
    titles = {column: words(column.title).partition(" ") for column in columns}
    named = {c: named_stage(rest) for c, (first, _, rest) in titles.items() if first == PREFIX}
    return {column: name for column, name in named.items() if name}


def read_votes(
    columns: dict[Column, str], onsets: NDArray[np.float64], stage_set: StageSet
) -> Votes | None:
    """Return the votes, merged into a stage set. A row whose shares are no whole has none."""
    codes = [stage_code(name, stage_set) for name in columns.values()]
    order = np.argsort(onsets)[: np.isfinite(onsets).sum()]
    if not codes or None in codes or len(order) < 2:
        return None
    shares = np.zeros((len(onsets), len(stage_set)), np.float32)
    for column, code in zip(columns, codes, strict=True):
        shares[:, code] += column.numbers
    totals = shares.sum(1, keepdims=True)
    is_whole = (abs(totals - 1) < 0.03) & (shares >= 0).all(1, keepdims=True)
    shares = np.divide(shares, totals, out=np.zeros_like(shares), where=is_whole)
    return Votes(onsets[order], float(np.median(np.diff(onsets[order]))), shares[order])
