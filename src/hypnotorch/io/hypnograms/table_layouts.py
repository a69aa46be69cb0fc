"""Rearranging tables that hold their stages in a roundabout way."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hypnotorch.io.hypnograms.table import Column, Table
from hypnotorch.io.hypnograms.vocabulary import named_stage, words

_SCORER = re.compile(r"(?:scorer|rater|annotator|reader|technician|expert|author)(?: id| name)?")
_MOST_SCORERS = 100
FLAGS = {"0": 0, "1": 1, "0.0": 0, "1.0": 1, "false": 0, "true": 1}


def rearrange(tables: list[Table]) -> list[Table]:
    """Return tables that each have one scorer's stages in a column."""
    legends = _look_up_types(tables)
    tables = [table for table in tables if not any(table is legend for legend in legends)]
    return [part for table in tables for part in _split_by_scorer(_merge_masks(table))]


def are_masks(titles: Any) -> bool:
    """Whether there is a title for each of several stages, and for nothing else."""
    return len(titles) > 2 and all(map(named_stage, titles))


def stages_of_masks(masks: Mapping[str, Any]) -> list[str]:
    """Return a stage for each epoch, given for each stage a mask over the samples or epochs.

    An epoch is taken to be the longest stretch that every change of stage is a multiple of.
    """
    codes = _codes([np.ravel(mask) > 0 for mask in masks.values()])
    # PhysioNet 2018 begins each stage one sample early, and leaves its last sample undefined.
    changes = np.flatnonzero(np.diff(codes[:-1])) + 1
    step = max(int(np.gcd.reduce(changes + early)) for early in (0, 1))
    step = step if step >= 100 else 1  # Shorter steps are epochs already.
    names = [*masks, "?"]
    return [names[code] for code in codes[step // 2 : len(codes) // step * step : step].tolist()]


def _codes(masks: list[Any]) -> Any:
    """Return the one mask that is set at each place, and -1 where none or several are."""
    codes = np.full(len(masks[0]), -1, np.int8)
    for code, mask in enumerate(masks):
        codes[mask] = np.where(codes[mask] == -1, code, -2)
    return codes.clip(min=-1)


def _merge_masks(table: Table) -> Table:
    masks = [
        column
        for column in table.columns
        if named_stage(column.title) and all(cell.lower() in FLAGS for cell in column.counts)
    ]
    if not are_masks([column.title for column in masks]):
        return table
    names = [*(column.title for column in masks), "?"]
    codes = _codes([np.array([FLAGS[cell.lower()] for cell in c.cells], bool) for c in masks])
    stages = Column("stage", [names[code] for code in codes], masks[0].position)
    return replace(table, columns=[*(c for c in table.columns if c not in masks), stages])


def _look_up_types(tables: list[Table]) -> list[Table]:
    """Explain a column of ids by a table that lists them with their names, and return those."""
    legends = []
    for legend in tables:
        ids = next((c for c in legend.columns if words(c.title) == "id"), None)
        names = next((c for c in legend.columns if len(set(c.names.values())) > 1), None)
        if ids is None or names is None or len(ids.counts) < len(ids.cells):
            continue
        levels = dict(zip(ids.cells, names.cells, strict=True))
        for column in (c for table in tables if table is not legend for c in table.columns):
            refers = "id" in words(column.title).split() and column.counts.keys() <= levels.keys()
            if refers and len(column.counts) < len(column.cells):
                column.levels = levels
                legends.append(legend)
    return legends


def _split_by_scorer(table: Table) -> list[Table]:
    """Return a table for each scorer, if a column names them and they scored the same epochs."""
    scorers = next((c for c in table.columns if _SCORER.fullmatch(words(c.title))), None)
    others = [column for column in table.columns if column is not scorers]
    holds_stages = any(column.names or column.role == "stage" for column in others)
    if not scorers or scorers.names or not holds_stages or len(scorers.counts) > _MOST_SCORERS:
        return [table]
    parts = []
    for scorer in scorers.counts:
        rows = [row for row, cell in enumerate(scorers.cells) if cell == scorer]
        columns = [replace(c, cells=[c.cells[row] for row in rows]) for c in others]
        parts.append(replace(table, columns=columns, place=(*table.place, scorer)))
    timing = next((i for i, c in enumerate(others) if c.role in ("time", "epoch")), None)
    if timing is None:  # Without times, a column like this could be another scorer's codes.
        return [table] if scorers.is_numeric else parts
    own_rows = sum(len(part.columns[timing].counts) for part in parts)
    return parts if own_rows > len(others[timing].counts) else [table]
