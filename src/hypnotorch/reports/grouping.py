"""Which runs are one experiment, and what it is called."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from hypnotorch.compat.configs import newer_keys
from hypnotorch.options import flatten
from hypnotorch.runs.folder import RunFolder

BUDGET = "data.labels_per_class"

# Runs that differ only in these are one experiment.
_INCIDENTAL = (
    *("seed", "resume", "objective", "network", "published", "logger", "ssl.encoder", "init"),
    "model.fine_tune",
    *(
        "data.split.fold",
        "data.split.test",
        "data.split.val",
        "data.split.file",
        "data.subgroups",
        "data.cache_dir",
    ),
    *("data.num_workers", "data.prepare_jobs", "data.mirror", "trainer.accelerator"),
)
_HEADLINES = ("model.name", "ssl.name", "data.name", "fine_tuned", "evaluated")


def format_version(run: RunFolder) -> float:
    """Return the version that an older run was saved in, and infinity for a current run."""
    return float(run.record.get("upgraded_from", np.inf))


def experiment_key(run: RunFolder, alike: dict[str, list[RunFolder]]) -> str:
    """Return a run's settings as text. An older run joins the one newer experiment like it."""
    own, newer = _settings(run), newer_keys(format_version(run))

    def older_part(settings: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in settings.items() if key not in newer}

    like = [
        key
        for key, runs in alike.items()
        if format_version(runs[0]) > format_version(run)
        and older_part(json.loads(key)) == older_part(own)
    ]
    return like[0] if len(like) == 1 else json.dumps(own, sort_keys=True)


def _settings(run: RunFolder) -> dict[str, Any]:
    flat = flatten(run.config)
    flat["validation"] = flat["data.split.val"] not in ([], 0)
    if encoder := run.record.get("encoder"):
        flat["encoder"] = encoder
        flat["fine_tuned"] = bool(flat["init"])
        if flat["ssl.name"] == "linear_probe":  # The encoder decides, not the `model` group.
            flat = {key: value for key, value in flat.items() if not key.startswith("model.")}
            flat["model.name"] = encoder.partition("/")[0]
    return {
        key: value
        for key, value in flat.items()
        if not any(key == name or key.startswith(name + ".") for name in _INCIDENTAL)
    }


def split_by_encoder(
    settings: dict[str, Any], runs: list[RunFolder]
) -> list[tuple[dict[str, Any], list[RunFolder]]]:
    """Return a group for each encoder if two share a fold and a seed, and else one group."""
    members, tried = defaultdict(list), defaultdict(set)
    for run in runs:
        encoder = run.config["init"] or run.config["ssl"].get("encoder")
        encoder = encoder if "encoder" in settings else None
        members[encoder].append(run)
        tried[run.config["seed"], *run.metrics["test"]["per_subject"]].add(encoder)
    if all(len(encoders) == 1 for encoders in tried.values()):
        return [(settings, runs)]
    key = "init" if runs[0].config["init"] else "ssl.encoder"
    return [(settings | {key: encoder}, own) for encoder, own in members.items()]


def way_of_learning(settings: dict[str, Any]) -> str:
    """Return a short name of the method, like "supervised" or "cpc, probe"."""
    task = str(settings.get("encoder", "").partition("/")[2] or settings.get("ssl.name", "none"))
    task = "supervised" if task == "none" else task.replace("_", " ")
    is_tuned = settings.get("fine_tuned") or settings.get("ssl.name") == "fine_tune"
    is_probe = not is_tuned and settings.get("ssl.name", "none") != "none"
    return task + ", fine-tuned" * bool(is_tuned) + ", probe" * is_probe


def without_data(settings: dict[str, Any]) -> dict[str, Any]:
    """Return what sets a method apart. An evaluation knows no more of its model than the name."""
    if "model.source" in settings:
        return {"model.name": settings["model.name"], "evaluated": True}
    return {key: value for key, value in settings.items() if not key.startswith("data.")}


def experiment_name(own: dict[str, Any], everyone: list[dict[str, Any]]) -> str:
    """Name a group by its model, and by what else sets it apart."""
    parts = [str(own["model.name"])]
    if own.get("ssl.name", "none") != "none":
        parts.append(own["ssl.name"])
    if own.get("fine_tuned"):
        parts.append("fine-tuned")
    if len({other.get("data.name") for other in everyone}) > 1:
        parts.append(f"on {own['data.name']}")
    peers = [o for o in everyone if all(o.get(key) == own.get(key) for key in _HEADLINES)]
    differing = {k for o in peers for k in (*o, *own) if o.get(k) != own.get(k) and k != BUDGET}
    return " ".join(parts + [f"{key}={own.get(key)}" for key in sorted(differing)])
