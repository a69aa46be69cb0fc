"""What `train`, `evaluate` and `prepare` do with a job. Begin reading at `train`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from hypnotorch.data.preparation import prepare_nights
from hypnotorch.data.prepared import PreparedData
from hypnotorch.evaluation import leaks
from hypnotorch.experiments import provenance, report
from hypnotorch.experiments.build import (
    InitialModel,
    build_phases,
    initial_model,
    input_spec_of,
    tasks_among,
)
from hypnotorch.experiments.instantiate import trainer_arguments
from hypnotorch.experiments.job import Job
from hypnotorch.experiments.loaded_model import load_model
from hypnotorch.models.pipeline import pipeline_of, with_stages
from hypnotorch.models.storage import save_pretrained
from hypnotorch.networks import Network
from hypnotorch.runs.folder import RunFolder
from hypnotorch.runs.results import Results
from hypnotorch.tasks.phase import Phase
from hypnotorch.tracking.loggers import tracking
from hypnotorch.tracking.tracker import NoTracker
from hypnotorch.training.checkpoints import save_checkpoint
from hypnotorch.training.devices import Devices
from hypnotorch.training.runner import PhaseRunner

log = logging.getLogger(__name__)


def train(job: Job) -> RunFolder | None:
    """Prepare, build, fit, test and report. Only the first rank returns the run's folder."""
    initial = initial_model(job)
    runner = _make_runner(job, initial.network)
    if runner.rank > 0:
        _help_to_fit(job, initial, runner)
        return None
    if job.is_done:
        return _finished(runner.folder)

    with _claim(job, runner.folder) as folder:
        data = prepare_data(job, initial)
        phases = build_phases(job, initial, data)
        results = report.begin(job, folder, data, initial.trained_on)
        report.announce(job, data, runner.devices.describe())
        with tracking(job.settings.run.logger, folder, data.split) as tracker:
            tasks = tasks_among(phases)
            history = runner.fit(tasks, tracker, job.resuming)
            report.add_curves(results, history, tasks)
            model = _export(job, initial, phases, data, results, runner)
            report.add_test(results, model, data, initial.baseline)
            report.write(job, folder, data, results, model, tracker)
    return folder


def evaluate(job: Job) -> RunFolder | None:
    """Test an exported model on every chosen subject."""
    settings = job.settings
    loaded = load_model(job.evaluated or "", job.config)
    model = with_stages(loaded, settings.data.stages, "data.stages=")
    trained_on, runner = pipeline_of(model).trained_on, _make_runner(job, model)
    if runner.rank > 0:
        return None
    if job.is_done:
        return _finished(runner.folder)

    with _claim(job, runner.folder) as folder:
        data = prepare_nights(settings.source, settings.data, input_spec_of(model), split=False)
        data = _with_warnings(data, leaks.overlap_warnings(trained_on, data.nights))
        results = report.begin(job, folder, data, trained_on)
        results.metrics["seen_in_training"] = leaks.seen_before(trained_on, data.nights)
        with tracking(settings.run.logger, folder, data.split) as tracker:
            report.add_test(results, model.to(runner.devices.first), data)
            report.write(job, folder, data, results, model, tracker)
    return folder


def prepare(job: Job) -> None:
    """Download the nights and fill the store, without training."""
    settings = job.settings
    prepare_nights(settings.source, settings.data, initial_model(job).input_spec, split=False)


def prepare_data(job: Job, initial: InitialModel) -> PreparedData:
    """Store and split the nights. Refuse to hold out any that the starting model has seen."""
    settings, split = job.settings, job.settings.data.split
    source, trained_on = settings.initial_source, initial.trained_on
    if split.val or split.test or split.folds:  # before any download
        leaks.refuse_datasets(source, trained_on, [settings.source.dataset])
    data = prepare_nights(settings.source, settings.data, initial.input_spec)
    return _with_warnings(data, leaks.check_held_out(source, trained_on, data))


def _make_runner(job: Job, network: Network) -> PhaseRunner:
    run = job.settings.run
    devices = Devices.resolve(run.trainer, network.long_convolutions)
    return PhaseRunner(devices, RunFolder(job.folder), partial(trainer_arguments, run))


def _help_to_fit(job: Job, initial: InitialModel, runner: PhaseRunner) -> None:
    """Do the part of a further rank, which says and writes nothing."""
    logging.getLogger("hypnotorch").setLevel(logging.ERROR)
    if not job.is_done:
        phases = build_phases(job, initial, prepare_data(job, initial))
        runner.fit(tasks_among(phases), NoTracker(), job.resuming)


@contextmanager
def _claim(job: Job, folder: RunFolder) -> Iterator[RunFolder]:
    with folder.lock():
        if not job.resuming:
            folder.check_is_free()
        try:
            yield folder
        except KeyboardInterrupt:
            if folder.has_begun and not job.evaluated:
                log.info(f"To go on with this run: hypnotorch train resume={folder.path}")
            raise


def _export(
    job: Job,
    initial: InitialModel,
    phases: list[Phase],
    data: PreparedData,
    results: Results,
    runner: PhaseRunner,
) -> Network:
    """Let each phase finish, and save the model of the last."""
    folder, device = runner.folder, runner.devices.first
    for phase in phases:
        model = phase.finish(results, device)
    classifies = any(night.labelled for night in data.part("train"))
    model.pipeline = provenance.new_pipeline(job, initial.trained_on, data, classifies)
    save_pretrained(model, folder.model)
    if not tasks_among(phases):  # A probe's best weights are its last.
        for path in (folder.best_checkpoint, folder.last_checkpoint):
            save_checkpoint({"phase": "probe", "state_dict": model.state_dict()}, path)
    return model.to(device).eval()


def _finished(folder: RunFolder) -> RunFolder:
    log.info(f"{folder.path} has finished already, and is kept.")
    return folder


def _with_warnings(data: PreparedData, warnings: list[str]) -> PreparedData:
    for warning in warnings:
        log.warning(warning)
    return replace(data, warnings=[*data.warnings, *warnings])
