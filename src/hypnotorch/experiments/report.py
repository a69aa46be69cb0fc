"""What a run writes: its record when it begins, and its scores and report when it is tested."""

import logging
from collections.abc import Sequence
from typing import Any

from omegaconf import OmegaConf

from hypnotorch.data.prepared import PreparedData
from hypnotorch.evaluation.diagnosis import diagnose
from hypnotorch.evaluation.metrics import (
    mean_over_nights,
    prediction_table,
    score_nights,
    statistics_beside_expert,
)
from hypnotorch.evaluation.splits import predict_split, score_held_out
from hypnotorch.experiments.job import Job, absolute_if_path, recorded_config
from hypnotorch.experiments.phases import describe_method
from hypnotorch.files import write_csv
from hypnotorch.models.pipeline import Provenance, pipeline_of
from hypnotorch.networks import Network
from hypnotorch.reports import run
from hypnotorch.runs.environment import describe_environment
from hypnotorch.runs.folder import RunFolder
from hypnotorch.runs.results import SPLITS, Results, Section, scalars
from hypnotorch.tasks.task import Task
from hypnotorch.tracking.tracker import Tracker

log = logging.getLogger(__name__)


def begin(job: Job, folder: RunFolder, data: PreparedData, earlier: Provenance | None) -> Results:
    """Write the run's record, and return results to fill. `earlier` is of a loaded model."""
    split, channels = data.split._asdict(), {night.name: night.channels for night in data.nights}
    simulated = data.simulated or bool(earlier and earlier.simulated)
    if job.resuming:
        folder.check_same_data(split, channels)
        record = folder.record
    else:
        record = {key: getattr(job, key) for key in ("id", "name", "sweep", "overrides")}
        record |= describe_environment() | {"import_paths": job.import_paths}
        record |= {"seed": job.settings.run.seed, "channels": channels, "simulated": simulated}
        if job.evaluated:
            record["evaluated"] = absolute_if_path(job.evaluated)
        else:
            record["encoder"] = f"{earlier.model_name}/{earlier.task}" if earlier else None
    config = recorded_config(job.config, job.evaluated)
    folder.begin(record | {"config": config}, split, OmegaConf.to_yaml(config))
    results = Results(warnings=list(data.warnings))
    results.metrics["simulated"] = simulated
    return results


def announce(job: Job, data: PreparedData, device: str) -> None:
    """Tell the user what is about to be trained, and where."""
    train, val, test = data.split
    log.info(
        f"Subjects: {len(train)} to train on, {len(val)} to validate, {len(test)} to test. "
        f"Device: {device}. Folder: {job.folder}"
    )
    if not val:
        log.info(
            "Without validation subjects there is no early stopping: the last weights are kept."
        )
    if source := job.settings.initial_source:
        log.info(f"The network, its channels and its preprocessing come from {source}.")


def add_curves(results: Results, history: list[dict[str, Any]], tasks: Sequence[Task]) -> None:
    """Add the figure of the learning curves."""
    if history:
        results.figures["curves"] = run.curves(history, {t.phase: t.curves for t in tasks})


def add_test(
    results: Results, model: Network, data: PreparedData, baseline: Network | None = None
) -> None:
    """Score every split. The training one tells a fault from a poor transfer."""
    if baseline:
        device = next(model.parameters()).device
        results.add_extra("initial", score_held_out(baseline.to(device), data))
    for plot in model.plots():
        results.figures[plot.name] = run.network_plot(plot.draw)
        results.sections.append(Section(plot.title, figure=plot.name))
    if not pipeline_of(model).stages:
        return
    for split in SPLITS:
        results.predictions[split] = predict_split(model, data, split)
        results.metrics[split] = score_nights(results.predictions[split])
    results.metrics["mean_over_nights"] = mean_over_nights(results.predictions["test"])
    if reported := results.reported_split:
        results.metrics["sleep_statistics"] = statistics_beside_expert(
            results.predictions[reported]
        )
    for warning in diagnose(results.predictions, trained=bool(data.split.train)):
        log.warning(warning)
        results.warnings.append(warning)


def write(
    job: Job,
    folder: RunFolder,
    data: PreparedData,
    results: Results,
    model: Network,
    tracker: Tracker,
) -> None:
    """Write predictions.csv, report.html and metrics.json, and send the scores to the tracker."""
    tested = results.predictions.get("test", [])
    write_csv(folder.predictions, *prediction_table(tested, data.stage_set))
    results.metrics |= {"stages": list(data.stage_set.names), "warnings": results.warnings}
    results.metrics["n_parameters"] = sum(parameter.numel() for parameter in model.parameters())
    if data.input_spec.preprocessing.ica:
        results.metrics["ica_removed"] = {n.name: n.windows.removed for n in data.nights}
    title, config = describe_method(job.config)[1], OmegaConf.to_yaml(folder.config)
    run.write_report(folder, title, data, results, pipeline_of(model).trained_on, config)
    folder.write_metrics(results.metrics)  # last, because it marks the run as finished
    tracker.log_results(scalars(results.metrics), results.figures)
