"""What a model has seen: recorded when it is exported, and checked when it meets other nights."""

from collections.abc import Sequence

from hypnotorch.data.nights import PreparedNight
from hypnotorch.data.prepared import PreparedData
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.experiments.start import Start
from hypnotorch.models.published import seen_dataset, unseen_device
from hypnotorch.models.storage import Pipeline, Provenance


def pipeline_of(start: Start, data: PreparedData, classifies: bool) -> Pipeline:
    settings, montage = start.settings, data.needs.montage
    earlier = start.trained_on or Provenance("", settings.model.name)
    trained_on = Provenance(
        data=settings.data.name,
        recipe=earlier.recipe,
        task="supervised" if settings.ssl.name == "none" else settings.ssl.name,
        simulated=data.simulated or earlier.simulated,
        subjects=sorted({*data.split.train, *earlier.subjects}),
        val_subjects=sorted({*data.split.val, *earlier.val_subjects}),
        fingerprints=sorted({*_fingerprints(data.part("train")), *earlier.fingerprints}),
        val_fingerprints=sorted({*_fingerprints(data.part("val")), *earlier.val_fingerprints}),
        n_recordings=len(data.part("train")),
        n_epochs=int((data.training_labels(settings.run.seed) >= 0).sum()),
        datasets=earlier.datasets,
        credit=earlier.credit,
    )
    if montage.mode == "fixed":
        # What the nights gave for each input, since a manifest or a lone EEG can stand in.
        given = zip(*(night.channels for night in data.nights), strict=True)
        slots = [_used_first(slot, used) for slot, used in zip(montage.slots, given, strict=True)]
        kinds = montage.kinds
    else:
        kind = {c: k for n in data.nights for c, k in zip(n.channels, n.kinds, strict=True)}
        slots, kinds = [[name] for name in kind], list(kind.values())
    return Pipeline(
        channels=[slot[0] for slot in slots],
        channel_kinds=kinds,
        preprocessing=data.needs.preprocessing,
        channel_pairs=montage.mode == "pairs",
        stages=list(data.stage_set.names) if classifies else None,
        trained_on=trained_on,
        alternatives=[slot[1:] for slot in slots],
    )


def check_held_out(start: Start, data: PreparedData) -> list[str]:
    """Refuse to validate or test on what the starting model has seen. Warn of what it may have."""
    trained_on, source = start.trained_on, start.settings.origin
    if trained_on is None:
        return []
    for part, name in (("test", "test"), ("val", "validation")):
        refuse_datasets(start, [night.dataset for night in data.part(part)])
        if seen := seen_before(trained_on, data.part(part)):
            raise HypnotorchError(
                f"{source} was trained on {listing(seen)}, so they cannot be {name} subjects. "
                "Use the split in the split.json beside it."
            )
    warnings = _of_namesakes(trained_on, [*data.part("val"), *data.part("test")])
    return warnings + _of_validation(trained_on, data.part("test"))


def refuse_datasets(start: Start, datasets: Sequence[str | None]) -> None:
    for dataset in set(datasets):
        if fault := seen_dataset(start.trained_on, dataset):
            raise HypnotorchError(
                f"{start.settings.origin} cannot be validated or tested here. {fault}"
            )


def overlap_warnings(trained_on: Provenance | None, nights: Sequence[PreparedNight]) -> list[str]:
    """Say why the scores of a model on these nights may be too high."""
    if trained_on is None:
        return []
    faults = (seen_dataset(trained_on, dataset) for dataset in {night.dataset for night in nights})
    devices = (unseen_device(trained_on, device) for device in {night.device for night in nights})
    warnings = [fault for fault in (*faults, *devices) if fault]
    if seen := seen_before(trained_on, nights):
        warnings.append(
            f"The model was trained on {listing(seen)}, so these scores are too high. "
            "Choose other subjects with data.subjects."
        )
    return warnings + _of_namesakes(trained_on, nights) + _of_validation(trained_on, nights)


def seen_before(trained_on: Provenance | None, nights: Sequence[PreparedNight]) -> list[str]:
    return _same(nights, trained_on.subjects, trained_on.fingerprints) if trained_on else []


def _same(nights: Sequence[PreparedNight], names: list[str], signals: list[str]) -> list[str]:
    """Return the subjects with the same signal, or the same name in a public dataset."""
    return sorted(
        {
            n.subject
            for n in nights
            if n.fingerprint in signals or (n.dataset and n.subject in names)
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


def _fingerprints(nights: Sequence[PreparedNight]) -> list[str]:
    return [night.fingerprint for night in nights if night.fingerprint]


def _used_first(slot: list[str], used: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*(name for name in slot if name in used), *used, *slot]))
