"""What a run has found, gathered from its phases and its test."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hypnotorch.evaluation.metrics import NightPrediction

Scores = dict[str, Any]


class Section(NamedTuple):
    """A part of the report that a task or a network adds."""

    title: str
    text: str = ""
    figure: str | None = None  # a key of `Results.figures`
    per_class: Scores | None = None


@dataclass
class Results:
    metrics: dict[str, Any]
    predictions: dict[str, list[NightPrediction]] = field(default_factory=dict)
    figures: dict[str, bytes] = field(default_factory=dict)  # PNG files by name
    sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    beside: dict[str, str] = field(default_factory=dict)  # further keys of `metrics`, and titles

    def add(self, key: str, title: str, scores: dict[str, Scores | None]) -> None:
        """Set scores of "val" and "test" beside the model's. The entry itself holds the test's."""
        self.metrics[key] = (scores["test"] or {}) | scores
        self.beside[key] = title

    @property
    def shown(self) -> str | None:
        """The part of the split that the report is about."""
        return next((part for part in ("test", "val") if self.metrics[part]), None)

    def summary(self) -> dict[str, Scores]:
        rows = {"training": self.metrics.get("train")}
        for part, name in (("val", "validation"), ("test", "test")):
            rows[name] = self.metrics[part]
            rows |= {f"{name}, {text}": self.metrics[k][part] for k, text in self.beside.items()}
        return {name: scores for name, scores in rows.items() if scores}

    def validation(self) -> Scores | None:
        """The model's validation scores or, without any, those of its task."""
        entries = (entry for entry in self.metrics.values() if isinstance(entry, dict))
        others = (entry.get("val") for entry in entries)
        return self.metrics["val"] or next(filter(None, others), None)
