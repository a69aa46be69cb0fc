"""What a network records of its data: the channels that it read, and whom it was trained on."""

from collections.abc import Sequence

from hypnotorch.data.nights import PreparedNight
from hypnotorch.data.prepared import PreparedData
from hypnotorch.pipeline import Pipeline, Provenance


def new_pipeline(data: PreparedData, earlier: Provenance, method: str, seed: int) -> Pipeline:
    """Return the pipeline of a network that learns from `data`, after what it had seen earlier."""
    montage = data.input_spec.montage
    trained_on = Provenance(
        data=data.options.name,
        model_name=earlier.model_name,
        task=method,
        simulated=data.simulated or earlier.simulated,
        subjects=sorted({*data.split.train, *earlier.subjects}),
        val_subjects=sorted({*data.split.val, *earlier.val_subjects}),
        fingerprints=sorted({*fingerprints(data.part("train")), *earlier.fingerprints}),
        val_fingerprints=sorted({*fingerprints(data.part("val")), *earlier.val_fingerprints}),
        n_recordings=len(data.part("train")),
        n_epochs=int((data.training_labels(seed) >= 0).sum()),
        datasets=earlier.datasets,
        credit=earlier.credit,
        teacher=data.options.teacher if data.n_model_labelled else earlier.teacher,
        n_model_labelled=data.n_model_labelled or earlier.n_model_labelled,
        cohorts=sorted({night.cohort for night in data.part("train") if night.cohort}),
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
        stages=list(data.stage_set.names),
        trained_on=trained_on,
        alternatives=[slot[1:] for slot in slots],
        species=data.options.species,
    )


def fingerprints(nights: Sequence[PreparedNight]) -> list[str]:
    """Return the digests by which nights are known under other names."""
    return [night.fingerprint for night in nights if night.fingerprint]


def _used_first(slot: list[str], used: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*(name for name in slot if name in used), *used, *slot]))
