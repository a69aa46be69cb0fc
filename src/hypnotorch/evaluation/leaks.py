"""Finding the nights that a model has seen among those that it is to be judged on."""

from collections.abc import Sequence

from hypnotorch.data.nights import PreparedNight
from hypnotorch.data.prepared import PreparedData
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.models.published import seen_dataset_warning, unseen_device_warning
from hypnotorch.naming import option
from hypnotorch.pipeline import Provenance


def check_held_out(
    source: str | None, trained_on: Provenance | None, data: PreparedData
) -> list[str]:
    """Refuse to validate or test on what the starting model has seen. Warn of what it may have."""
    if trained_on is None:
        return []
    for part, name in (("test", "test"), ("val", "validation")):
        refuse_datasets(source, trained_on, [night.dataset for night in data.part(part)])
        if seen := seen_before(trained_on, data.part(part)):
            raise HypnotorchError(
                f"{source} was trained on {listing(seen)}, so they cannot be {name} subjects. "
                "Use the split that it was trained with, which its run has in split.json."
            )
    warnings = _of_namesakes(trained_on, [*data.part("val"), *data.part("test")])
    return warnings + _of_validation(trained_on, data.part("test"))


def refuse_datasets(
    source: str | None, trained_on: Provenance | None, datasets: Sequence[str | None]
) -> None:
    """Refuse to validate or test the model `source` on a public dataset that it has seen."""
    for dataset in set(datasets):
        if fault := seen_dataset_warning(trained_on, dataset):
            raise HypnotorchError(f"{source} cannot be validated or tested here. {fault}")


def overlap_warnings(trained_on: Provenance | None, nights: Sequence[PreparedNight]) -> list[str]:
    """Return the reasons why the scores of a model on these nights may mislead."""
    if trained_on is None:
        return []
    faults = (
        seen_dataset_warning(trained_on, dataset) for dataset in {night.dataset for night in nights}
    )
    devices = (
        unseen_device_warning(trained_on, device) for device in {night.device for night in nights}
    )
    warnings = [fault for fault in (*faults, *devices) if fault]
    warnings += training_overlap(trained_on, nights)
    return warnings + _of_namesakes(trained_on, nights) + _of_validation(trained_on, nights)


def training_overlap(trained_on: Provenance | None, nights: Sequence[PreparedNight]) -> list[str]:
    """Return a warning if a model was trained on some of the nights that it is tested on."""
    if seen := seen_before(trained_on, nights):
        return [
            f"The model was trained on {listing(seen)}, so these scores are too high. "
            f"Choose other subjects with {option('subjects')}."
        ]
    return []


def seen_before(trained_on: Provenance | None, nights: Sequence[PreparedNight]) -> list[str]:
    """Return the subjects of `nights` that a model was trained on."""
    return _same(nights, trained_on.subjects, trained_on.fingerprints) if trained_on else []


def _same(nights: Sequence[PreparedNight], names: list[str], signals: list[str]) -> list[str]:
    """Return the subjects with the same signal, or the same name in a public dataset."""
    bare = {name.rpartition("/")[2] for name in names}
    return sorted(
        {
            n.subject
            for n in nights
            if n.fingerprint in signals or (n.dataset and n.subject.rpartition("/")[2] in bare)
        }
    )


def _validated(trained_on: Provenance, nights: Sequence[PreparedNight]) -> list[str]:
    if not trained_on.val_fingerprints:  # A model of format 1 knows them by name alone.
        return sorted({night.subject for night in nights} & set(trained_on.val_subjects))
    return _same(nights, trained_on.val_subjects, trained_on.val_fingerprints)


def _of_validation(trained_on: Provenance, nights: Sequence[PreparedNight]) -> list[str]:
    if chose := _validated(trained_on, nights):
        return [f"The model had its weights chosen on {listing(chose)}, so these score too high."]
    return []


def _of_namesakes(trained_on: Provenance, nights: Sequence[PreparedNight]) -> list[str]:
    names = [*trained_on.subjects, *trained_on.val_subjects]
    known = seen_before(trained_on, nights) + _validated(trained_on, nights)
    bare = {name.rpartition("/")[2] for name in names}
    alike = {night.subject for night in nights if night.subject.rpartition("/")[2] in bare}
    if doubtful := sorted(alike - set(known)):
        return [
            f"The model has seen subjects with the same names as {listing(doubtful)}, though not "
            "these signals. If they are the same people, these scores are too high."
        ]
    return []
