"""What `train`, `prepare` and `evaluate` do with a job."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import Checkpoint

from hypnotorch.data.preparation import prepare as prepare_data
from hypnotorch.data.prepared import PreparedData
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.evaluation.results import Results
from hypnotorch.evaluation.testing import score_parts
from hypnotorch.experiments import outputs, provenance
from hypnotorch.experiments.adoption import stage_count
from hypnotorch.experiments.composing import key_of
from hypnotorch.experiments.job import (
    Job,
    check_folder_is_free,
    earlier_attempt,
    sole_use,
    write_record,
)
from hypnotorch.experiments.objects import trainer_arguments
from hypnotorch.experiments.phases import plan_phases
from hypnotorch.experiments.settings import Settings, read_settings
from hypnotorch.experiments.start import Start, load_model, needs_of, plan
from hypnotorch.experiments.tracking import scalars, tracking
from hypnotorch.models import Network, with_stages
from hypnotorch.reports.run import curves
from hypnotorch.tasks.task import Phase
from hypnotorch.training import launchers
from hypnotorch.training.checkpoints import Checkpoints, save_checkpoint
from hypnotorch.training.devices import Devices
from hypnotorch.training.fit import Training
from hypnotorch.training.ranks import all_ranks
from hypnotorch.training.tracker import NoTracker, Tracker
from hypnotorch.training.trainer import make_trainer, quieten_lightning

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Finished:
    folder: Path
    results: Results
    model: Network | None = None  # None if an earlier attempt had finished the job


def train(job: Job) -> Finished | None:
    """Build, fit, export, test and report. Only the first rank returns anything."""
    job, start = plan(job)
    settings, make_phases = start.settings, plan_phases(start)
    devices, rank = _devices(settings, start.network)
    with sole_use(job.folder, rank):
        job, done = earlier_attempt(job)
        if done:
            return _kept(job, done) if rank == 0 else None
        if rank == 0:
            check_folder_is_free(job)
        data = load_data(start)
        phases = make_phases(data)
        if rank > 0:
            _fit(job, settings, phases, devices, rank, NoTracker())
            return None
        return _run(job, start, data, phases, devices)


def _run(
    job: Job, start: Start, data: PreparedData, phases: Sequence[Phase], devices: Devices
) -> Finished:
    """Do the first rank's work: record, fit, export, test and report."""
    settings, earlier = start.settings, start.trained_on
    results = outputs.new_results(data, earlier)
    origin = f"{earlier.recipe}/{earlier.task}" if earlier else None
    record = write_record(job, data, simulated=results.metrics["simulated"], encoder=origin)
    outputs.announce(job.folder, settings, data, devices.describe())
    with tracking(settings.run.logger, job.folder, record, data.split) as tracker:
        try:
            if figure := _fit(job, settings, phases, devices, 0, tracker):
                results.figures["curves"] = figure
            model = _export(phases, results, start, data, devices, job.folder)
            if start.initial:
                scores = score_parts(start.initial.to(devices.first), data)
                results.add("initial", "starting model", scores)
            outputs.add_test(results, model, data)
        except KeyboardInterrupt:
            log.info(f"To go on with this run: hypnotorch train resume={job.folder}")
            raise
        outputs.write(results, job.folder, outputs.title(settings), data, record, model)
        tracker.log_results(scalars(results), results.figures)
    return Finished(job.folder, results, model)


def prepare(job: Job) -> Path:
    _, start = plan(job)
    settings = start.settings
    prepare_data(settings.source, settings.data, start.needs, split=False)
    return settings.source.cache_dir


def evaluate(job: Job, source: str) -> Finished | None:
    """Test an exported model on every chosen subject."""
    settings = read_settings(job.config)
    _check_evaluation(job)
    loaded = load_model(source, settings)
    trained_on = loaded.staging_pipeline().trained_on
    network = with_stages(loaded, stage_count(job, loaded), "data.stages=")
    devices, rank = _devices(settings, network)
    if rank > 0:
        return None
    # The record describes the model that is tested, not the default of the `model` group.
    name = trained_on.name if trained_on else type(loaded).__name__
    job.config.update(model={"name": f"{name} (evaluated)", "source": source}, ssl={"name": "none"})
    job.config["data"]["split"]["folds"], job.config["data"]["stages"] = None, network.n_outputs
    with sole_use(job.folder, rank):
        job, done = earlier_attempt(job)
        if done:
            return _kept(job, done)
        check_folder_is_free(job)

        options = settings.data.model_copy(update={"stages": network.n_outputs})
        data = prepare_data(settings.source, options, needs_of(network), split=False)
        data = _warned(data, provenance.overlap_warnings(trained_on, data.nights))
        results = outputs.new_results(data, trained_on)
        results.metrics["seen_in_training"] = provenance.seen_before(trained_on, data.nights)
        simulated = results.metrics["simulated"]
        record = write_record(job, data, simulated=simulated, evaluated=source)
        with tracking(settings.run.logger, job.folder, record, data.split) as tracker:
            outputs.add_test(results, network.to(devices.first), data)
            title = f"{name} evaluated on {options.name}"
            outputs.write(results, job.folder, title, data, record, network)
            tracker.log_results(scalars(results), results.figures)
        return Finished(job.folder, results, network)


def load_data(start: Start) -> PreparedData:
    settings = start.settings
    split = settings.data.split
    if split.val or split.test or split.folds:  # before any download
        provenance.refuse_datasets(start, [settings.source.dataset])
    data = prepare_data(settings.source, settings.data, start.needs)
    return _warned(data, provenance.check_held_out(start, data))


def _kept(job: Job, metrics: dict[str, Any]) -> Finished:
    log.info(f"{job.folder} has finished already, and is kept.")
    return Finished(job.folder, Results(metrics))


def _warned(data: PreparedData, warnings: list[str]) -> PreparedData:
    for warning in warnings:
        log.warning(warning)
    return replace(data, warnings=[*data.warnings, *warnings])


def _devices(settings: Settings, network: Network) -> tuple[Devices, int]:
    """Return the devices and this process's rank, having tried the trainer's settings."""
    quieten_lightning()
    devices = Devices.resolve(settings.run.trainer, network.long_convolutions)
    launchers.check_count(devices.per_node, devices.num_nodes)
    arguments = trainer_arguments(settings.run)
    make_trainer(devices, arguments, Checkpoints(Path()), [], Checkpoint(), NoTracker())
    rank = launchers.global_rank(devices.per_node, devices.world_size)
    if rank > 0:
        logging.getLogger("hypnotorch").setLevel(logging.ERROR)
    return devices, rank


def _fit(
    job: Job,
    settings: Settings,
    phases: Sequence[Phase],
    devices: Devices,
    rank: int,
    tracker: Tracker,
) -> bytes | None:
    """Train on every rank, and return the figure of the learning curves."""
    tasks = [task for phase in phases for task in phase.to_train()]
    if not tasks:
        return None
    arguments = partial(trainer_arguments, settings.run)
    with all_ranks(devices, job.to_json()):
        history = Training(devices, rank, job.folder, arguments, tracker).fit(tasks, job.resuming)
    shown = {task.phase: task.curves for task in tasks}
    return curves(history, shown) if history and rank == 0 else None


def _export(
    phases: Sequence[Phase],
    results: Results,
    start: Start,
    data: PreparedData,
    devices: Devices,
    folder: Path,
) -> Network:
    """Let each phase finish, and save the model of the last."""
    for phase in phases:
        model = phase.finish(results, devices.first)
    classifies = any(night.labelled for night in data.part("train"))
    model.pipeline = provenance.pipeline_of(start, data, classifies)
    model.save_pretrained(folder / "model")
    if not any(phase.to_train() for phase in phases):  # Its best weights are its last.
        checkpoints = Checkpoints(folder)
        for path in (checkpoints.best, checkpoints.last):
            save_checkpoint({"phase": "probe", "state_dict": model.state_dict()}, path)
    return model.to(devices.first).eval()


def _check_evaluation(job: Job) -> None:
    keys = [key_of(override) for override in job.overrides]
    if any(key.startswith("data.split") for key in keys):
        raise HypnotorchError(
            "evaluate tests every subject, with no split. Choose with data.subjects."
        )
    idle = [key for key in keys if key.startswith(("model.", "ssl", "init", "callbacks"))]
    if "model" in keys and job.config["model"]["net"]["_target_"].startswith("hypnotorch."):
        idle.append("model")  # It could only name a class of the user's.
    if idle:
        log.warning(f"{listing(idle)} cannot apply to a model that is only tested, and is ignored.")
