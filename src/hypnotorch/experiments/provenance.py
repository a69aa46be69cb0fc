"""What a run records in its model: the channels that it read, and whom it was trained on."""

from collections.abc import Sequence

from hypnotorch.data.nights import PreparedNight
from hypnotorch.data.prepared import PreparedData
from hypnotorch.experiments.job import Job
from hypnotorch.experiments.phases import describe_method
from hypnotorch.models.pipeline import Pipeline, Provenance


def new_pipeline(
    job: Job, earlier: Provenance | None, data: PreparedData, classifies: bool
) -> Pipeline:
    """Return the pipeline of a run's model. `earlier` is what it had seen before this run."""
    settings, montage = job.settings, data.input_spec.montage
    earlier = earlier or Provenance("", settings.model.name)
    trained_on = Provenance(
        data=settings.data.name,
        model_name=earlier.model_name,
        task=describe_method(job.config)[0],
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
        preprocessing=data.input_spec.preprocessing,
        channel_pairs=montage.mode == "pairs",
        stages=list(data.stage_set.names) if classifies else None,
        trained_on=trained_on,
        alternatives=[slot[1:] for slot in slots],
        species=settings.data.species,
    )


def _fingerprints(nights: Sequence[PreparedNight]) -> list[str]:
    return [night.fingerprint for night in nights if night.fingerprint]


def _used_first(slot: list[str], used: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*(name for name in slot if name in used), *used, *slot]))
