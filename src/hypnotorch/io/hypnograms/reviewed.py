"""The table that the review page saves, in which `source` says who gave each stage."""

from dataclasses import replace

from hypnotorch.errors import HypnotorchError, counted
from hypnotorch.io.hypnograms.stage_names import NoStagesError
from hypnotorch.io.hypnograms.table import Column
from hypnotorch.io.hypnograms.vocabulary import words
from hypnotorch.notes import Note

UNFAIR_SAMPLE = (
    "Only some epochs were reviewed. Doubtful epochs are no fair sample to test on, so scores on "
    "them say little of whole nights."
)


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
