"""What a run has found, and the keys under which metrics.json holds it."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from hypnotorch.evaluation.scores import HEADLINE
from hypnotorch.options import flatten

if TYPE_CHECKING:  # It imports torch, which `compare` need not wait for.
    from hypnotorch.evaluation.metrics import NightPrediction

Scores = dict[str, Any]

# The keys of metrics.json that hold scores, with their titles in a report.
SPLITS = {"train": "training", "val": "validation", "test": "test"}
BASELINES = {"random_encoder": "untrained encoder", "initial": "starting model"}
EXTRAS = {"pretext": "pretext task", **BASELINES}


class Section(NamedTuple):
    """A part of the report that a task or a network adds."""

    title: str
    text: str = ""
    figure: str | None = None  # a key of `Results.figures`
    per_class: Scores | None = None


@dataclass
class Results:
    """The scores, predictions and figures of a run, gathered from its phases and its test."""

    metrics: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(reversed(SPLITS)))
    predictions: dict[str, list["NightPrediction"]] = field(default_factory=dict)  # by split
    figures: dict[str, bytes] = field(default_factory=dict)  # PNG files by name
    sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_extra(self, key: str, scores: dict[str, Scores | None]) -> None:
        """Add one of `EXTRAS`, given its scores by split. The entry itself holds the test's."""
        self.metrics[key] = (scores["test"] or {}) | scores

    @property
    def reported_split(self) -> str | None:
        """The split that the report is about."""
        return next((split for split in ("test", "val") if self.metrics[split]), None)


def summary_rows(metrics: dict[str, Any]) -> dict[str, Scores]:
    """Return every set of scores in metrics.json, by a title like "test, starting model"."""
    rows = {}
    for split, name in SPLITS.items():
        rows[name] = metrics.get(split)
        for key, title in EXTRAS.items():
            rows[f"{name}, {title}"] = metrics.get(key, {}).get(split)
    blank = dict.fromkeys(HEADLINE)  # A pretext task need not classify.
    return {name: blank | scores for name, scores in rows.items() if scores}


def validation_scores(metrics: dict[str, Any]) -> Scores:
    """Return the model's validation scores or, without any, those of its pretext task."""
    return metrics["val"] or metrics.get("pretext", {}).get("val") or {}


def scalars(metrics: dict[str, Any]) -> dict[str, float]:
    """Return the scores for a tracker, under names like test/kappa and test/N2/f1."""
    parts = {split: metrics[split] for split in ("test", "val")}
    for key in EXTRAS.keys() & metrics.keys():
        parts[key] = {split: metrics[key][split] for split in ("test", "val")}
    one_cohort = all(len((metrics[s] or {}).get("per_cohort", ())) < 2 for s in ("test", "val"))
    names = {"n_parameters": metrics["n_parameters"]}
    for key, value in flatten(parts).items():
        repeats = ".per_subject." in key or (one_cohort and ".per_cohort." in key)
        if type(value) in (int, float) and not repeats:
            names[tracker_name(re.sub(r"\.per_(stage|class)", "", key).replace(".", "/"))] = value
    return names


def tracker_name(name: str) -> str:
    """Return a name in the signs that MLflow takes."""
    return re.sub(r"[^\w/ -]", "_", name)


def score_tables(metrics: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """Return the rows of the held-out scores by subject and by stage, and of their confusions."""
    tables: dict[str, list[dict[str, Any]]] = {"subjects": [], "stages": [], "confusion": []}
    for split in filter(metrics.get, ("test", "val")):
        scores, stages = metrics[split], metrics["stages"]
        tables["subjects"] += [
            {"split": split, "subject": name}
            | {k: own[k] for k in ("cohort", "n_epochs", *HEADLINE)}
            for name, own in scores["per_subject"].items()
        ]
        tables["stages"] += [
            {"split": split, "stage": name} | own for name, own in scores["per_stage"].items()
        ]
        tables["confusion"] += [
            {"split": split, "expert": expert, "model": model, "n_epochs": count}
            for expert, row in zip(stages, scores["confusion"], strict=True)
            for model, count in zip(stages, row, strict=True)
        ]
    return {name: rows for name, rows in tables.items() if rows}
