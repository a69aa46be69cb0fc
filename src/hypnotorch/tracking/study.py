"""The pooled results of `compare`, as one run in a tracker."""

import uuid
from collections import Counter
from typing import Any

from typing_extensions import override

from hypnotorch.evaluation.scores import HEADLINE
from hypnotorch.reports.comparison import WrittenComparison
from hypnotorch.reports.pooling import Comparison
from hypnotorch.runs.folder import RunFolder
from hypnotorch.runs.results import tracker_name
from hypnotorch.tracking.loggers import tracking
from hypnotorch.tracking.options import LoggerOptions


class _ComparisonFolder(RunFolder):
    """It holds no run, so it gets no run.json that `compare` would find."""

    @override
    def write_record(self, record: dict[str, Any]) -> None:
        pass


def log_comparison(logger: str, comparison: Comparison, written: WrittenComparison) -> None:
    """Log the scores, tables and figures, in the project and the group of the runs."""
    runs = list({run.path: run for group in comparison.groups for run in group.runs}.values())
    tracked = [run for run in runs if run.config["logger"]["name"] == logger]
    options = LoggerOptions(**tracked[0].config["logger"] if tracked else {"name": logger})
    groups = Counter(run.record["sweep"] for run in tracked or runs)
    known = tracked[0].record.get("wandb", {}) if tracked else {}
    folder = _ComparisonFolder(written.page.parent)
    folder.record = {
        "id": uuid.uuid4().hex[:12],
        "name": "comparison",
        "sweep": groups.most_common(1)[0][0],
        "simulated": any(group.simulated for group in comparison.groups),
        "wandb": {key: known.get(key) for key in ("project", "entity")},
    }
    scores = {
        tracker_name(f"{row['experiment']}/{key}"): value
        for row in written.records["comparison"]
        for key, value in row.items()
        if key.startswith((*HEADLINE, "f1_")) and value is not None
    }
    config = {"runs": [run.record["id"] for run in runs], "problems": comparison.problems}
    with tracking(options, folder, config) as tracker:
        tracker.log_results(
            scores, written.figures, {k: v for k, v in written.records.items() if v}
        )
