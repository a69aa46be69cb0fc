"""The table that the review page saves, in which `source` says who gave each stage."""

import re
from dataclasses import replace
from pathlib import Path

from hypnotorch.errors import HypnotorchError, counted
from hypnotorch.io.hypnograms.stage_names import NoStagesError
from hypnotorch.io.hypnograms.table import Column, Table
from hypnotorch.io.hypnograms.vocabulary import named_stage, words
from hypnotorch.notes import Note

UNFAIR_SAMPLE = (
    "Only some epochs were reviewed. Doubtful epochs are no fair sample to test on, so scores on "
    "them say little of whole nights."
)


def settle_sources(table: Table, name: str) -> tuple[Table, str]:
    """Return a reviewed table without its model's stages and recording, and that recording's id.

    A stage that differs from the model's is a person's, whatever its source says.
    """
    by_title = {words(column.title): column for column in table.columns}
    stages, source, model = map(by_title.get, ("stage", "source", "model stage"))
    if not (stages and model and (source or "recording" in by_title)):
        if stages and source and "model" in map(words, source.counts):  # as release 0.3 wrote it
            text = "If you have changed a stage in this file, give its row the source reviewer."
            table = replace(table, notes=(*table.notes, Note("no_model_stages", text)))
        if stages and not source and re.search(r"-reviewed\b", Path(name).name):
            text = (
                "This reviewed table has no sources, so every row counts as a person's stage. If "
                "some are still the model's, download it again."
            )
            table = replace(table, notes=(*table.notes, Note("no_sources", text)))
        return table, ""
    if not source:
        raise HypnotorchError(
            f"{name} has lost its column 'source', which tells the reviewer's stages from the "
            "model's. Download it again. If a person has checked every row, remove 'model_stage'."
        )
    rows = zip(stages.cells, model.cells, source.cells, strict=True)
    changed = [
        words(own) in ("model", "") and bool(stage) and named_stage(stage) != named_stage(given)
        for stage, given, own in rows
    ]
    cells = ["reviewer" if new else own for new, own in zip(changed, source.cells, strict=True)]
    text = f"{counted(sum(changed), 'stage')} changed outside the page count as the reviewer's."
    ids = by_title.get("recording")
    kept = [column for column in table.columns if column not in (source, model, ids)]
    table = replace(
        table,
        columns=[*kept, replace(source, cells=cells)],
        notes=(*table.notes, *[Note("changed_by_hand", text)] * any(changed)),
    )
    found = set(re.findall(r"id-([0-9a-f]{12})", " ".join(ids.counts).lower())) if ids else set()
    if len(found) > 1:
        raise HypnotorchError(f"{name} has rows of several recordings. Keep one night in a file.")
    return table, next(iter(found), "")


def without_model_rows(
    stages: Column, others: list[Column], name: str
) -> tuple[Column, int, tuple[str, ...]]:
    """Return the stages with the model's unscored, how many those are, and a note that says so.

    A model must not be trained or tested on its own stages.
    """
    source = next((column for column in others if words(column.title) == "source"), None)
    spelt = {cell: words(cell) for cell in source.counts} if source else {}
    if source is None or not {"reviewer", "model"} & set(spelt.values()):
        return stages, 0, ()
    for cell, stage in zip(source.cells, stages.cells, strict=True):
        if spelt[cell] not in ("reviewer", "model") and stage in stages.names:
            raise HypnotorchError(
                f"{name} has the source '{cell[:40]}'. Write reviewer or model in every row."
            )
    from_model = [spelt[cell] == "model" for cell in source.cells]
    n_reviewed = sum(n for cell, n in source.counts.items() if spelt[cell] == "reviewer")
    if not n_reviewed:
        raise NoStagesError(
            f"{name} holds only the model's own stages, which are no labels. "
            "Review some epochs, and download it again."
        )
    cells = ["?" if own else cell for cell, own in zip(stages.cells, from_model, strict=True)]
    note = Note(
        "reviewed_in_part",
        f"Only the reviewer's {counted(n_reviewed, 'epoch')} count as labels, and not the "
        f"{sum(from_model):,} that are still the model's.",
    )
    return replace(stages, cells=cells), sum(from_model), (note,) if any(from_model) else ()
