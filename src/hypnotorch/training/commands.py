"""What `train`, `prepare` and `evaluate` do with a job."""

import logging

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import UNSCORED
from hypnotorch.models import Network, ProbedEncoder
from hypnotorch.models.storage import Provenance
from hypnotorch.reports import run as run_figures
from hypnotorch.tasks.pretext import Pretext
from hypnotorch.training import networks
from hypnotorch.training.checkpoints import BEST, LAST, save_checkpoint
from hypnotorch.training.devices import Devices
from hypnotorch.training.fit import fit_phases
from hypnotorch.training.job import Job, check_folder_is_free, resumed, write_record
from hypnotorch.training.phases import Phase, build_phases
from hypnotorch.training.probing import fit_probe
from hypnotorch.training.ranks import all_ranks
from hypnotorch.training.results import Results, print_summary, score_network, write_results
from hypnotorch.training.self_supervised import score_baseline, score_pretext
from hypnotorch.training.settings import Settings, read_settings
from hypnotorch.training.tracking import tracking

log = logging.getLogger(__name__)


def train(job: Job) -> float | None:
    """Run every phase, test, and return the validation score named by `objective`."""
    if job.config["resume"] is not None:
        job = resumed(job)
    settings, devices = _check(job)
    needs, loaded = networks.plan(settings)
    data = SleepDataModule(settings.source, settings.data, needs)
    data.prepare_data()
    earlier = loaded.pipeline.trained_on if loaded and loaded.pipeline else None
    networks.check_held_out(str(settings.ssl.encoder), earlier, data)
    network = networks.unwrapped(loaded) if loaded else networks.build_network(settings, data.kinds)
    phases = build_phases(settings, network, data, devices)
    if devices.rank > 0:
        with all_ranks(job, devices):
            fit_phases(phases, data, devices, job.folder, job.resuming, lambda *_: None)
        return None

    simulated = data.simulated or bool(earlier and earlier.simulated)
    origin = earlier and f"{earlier.recipe}/{earlier.task}"
    record = write_record(job, data.split, simulated=simulated, encoder=origin)
    _announce(job, settings, data, devices, phases)
    with tracking(settings.run.logger, job.folder, record, data.split) as tracker:
        history, results = [], Results.empty(simulated)
        try:
            if phases:
                with all_ranks(job, devices):
                    history = fit_phases(
                        phases, data, devices, job.folder, job.resuming, tracker.log_pass
                    )
                results.figures["curves"] = run_figures.curves(history)
            _finish(results, network.to(devices.first), phases, settings, data, earlier, job)
        except KeyboardInterrupt:
            log.info(f"To go on with this run: hypnotorch train resume={job.folder}")
            raise
        write_results(results, job.folder, _title(settings, earlier), data, record)
        tracker.log_results(results.metrics, results.figures)
    print_summary(results, job.folder)
    scores = results.metrics["val"] or results.metrics.get("pretext", {}).get("val")
    return scores[settings.run.objective] if scores else None


def prepare(job: Job) -> None:
    job.extend_import_path()
    settings = read_settings(job.config)
    needs, _ = networks.plan(settings)
    SleepDataModule(settings.source, settings.data, needs, split=False).prepare_data()
    print(f"The store is ready in {settings.source.cache_dir}.")


def evaluate(job: Job, model: str) -> None:
    """Test an exported model on every chosen subject."""
    settings, devices = _check(job)
    if devices.rank > 0:
        return
    if any(override.lstrip("+").startswith("data.split") for override in job.overrides):
        raise HypnotorchError(
            "evaluate tests every subject, with no split. Choose with data.subjects."
        )
    network = networks.load_model(model, settings).to(devices.first)
    pipeline = network.staging_pipeline()
    trained_on = pipeline.trained_on
    data = SleepDataModule(settings.source, settings.data, networks.needs_of(pipeline), split=False)
    data.prepare_data()
    results = Results.empty(data.simulated or bool(trained_on and trained_on.simulated))
    seen = networks.seen_before(trained_on, data.nights)
    validated = sorted(set(trained_on.val_subjects if trained_on else ()) & set(data.split.test))
    for subjects, role in ((seen, "was trained on"), (validated, "had its weights chosen on")):
        if subjects:
            results.warnings.append(
                f"The model {role} {listing(subjects)}, so these scores are too high. "
                "Choose other subjects with data.subjects."
            )
            log.warning(results.warnings[-1])
    results.metrics["seen_in_training"] = seen
    # The record describes the model that is tested, not the default of the `model` group.
    name = trained_on.recipe if trained_on else type(network).__name__
    job.config.update(model={"name": f"{name} (evaluated)", "source": model}, ssl={"name": "none"})
    job.config["data"]["split"]["folds"] = None
    record = write_record(job, data.split, simulated=results.metrics["simulated"], evaluated=model)
    with tracking(settings.run.logger, job.folder, record, data.split) as tracker:
        score_network(results, network, data)
        write_results(
            results, job.folder, f"{name} evaluated on {settings.data.name}", data, record
        )
        tracker.log_results(results.metrics, results.figures)
    print_summary(results, job.folder)


def _check(job: Job) -> tuple[Settings, Devices]:
    job.extend_import_path()
    settings = read_settings(job.config)
    devices = Devices.resolve(settings.run.trainer)
    settings.run.logger.check_installed()
    if devices.rank == 0:
        check_folder_is_free(job)
    else:
        logging.getLogger("hypnotorch").setLevel(logging.ERROR)
    return settings, devices


def _title(settings: Settings, earlier: Provenance | None) -> str:
    name = earlier.recipe if earlier else settings.model.name
    task = "" if settings.ssl.name == "none" else f" with {settings.ssl.name.replace('_', ' ')}"
    return f"{name}{task} on {settings.data.name}"


def _announce(
    job: Job, settings: Settings, data: SleepDataModule, devices: Devices, phases: list[Phase]
) -> None:
    train, val, test = data.split
    log.info(
        f"Subjects: {len(train)} to train on, {len(val)} to validate, {len(test)} to test. "
        f"Device: {devices.describe()}. Folder: {job.folder}"
    )
    if phases and not val:
        log.info(
            "Without validation subjects there is no early stopping: the last weights are kept."
        )
    if settings.ssl.encoder:
        log.info(
            f"The network, its channels and its preprocessing come from {settings.ssl.encoder}."
        )


def _finish(
    results: Results,
    network: Network,
    phases: list[Phase],
    settings: Settings,
    data: SleepDataModule,
    earlier: Provenance | None,
    job: Job,
) -> None:
    """Fit any probe, export the model and test it."""
    classifies = bool((data.training_labels(settings.run.seed) != UNSCORED).any())
    model = network
    if settings.pretext and isinstance(task := phases[0].task, Pretext):
        score_pretext(results, task.to(next(network.parameters()).device), settings.pretext, data)
    if settings.probes and classifies:
        log.info("Fitting the linear probe, on this encoder and on an untrained one.")
        model = fit_probe(network, data, settings.run.seed, settings.ssl.probe_c)
    elif settings.probes:
        log.info("There are no training labels, so the run ends with the encoder.")
        model = ProbedEncoder(network)
    model.pipeline = networks.pipeline_of(settings, data, earlier, classifies)
    model.save_pretrained(job.folder / "model")
    if not phases:  # A probe is fitted in one step, so its best weights are its last.
        for name in (BEST, LAST):
            save_checkpoint({"phase": "probe", "state_dict": model.state_dict()}, job.folder / name)
    if classifies:
        score_network(results, model, data)
    if classifies and settings.probes:
        score_baseline(results, network, settings, data)
