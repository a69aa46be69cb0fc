"""Building a run's network and its phases, with every check that needs no data coming first."""

import copy
from dataclasses import dataclass
from typing import Any

from hydra.utils import get_class

from hypnotorch.data.nights import InputSpec
from hypnotorch.data.prepared import PreparedData
from hypnotorch.errors import HypnotorchError
from hypnotorch.experiments.instantiate import instantiate_parts
from hypnotorch.experiments.job import Job
from hypnotorch.experiments.loaded_model import load_model
from hypnotorch.experiments.phases import PhaseConfig, is_braindecode
from hypnotorch.experiments.settings import Settings
from hypnotorch.hypnogram import USUAL_EPOCH_SECONDS
from hypnotorch.io.recordings.channels import kind_of
from hypnotorch.io.recordings.montage import Montage, input_groups, slot_kind
from hypnotorch.models import pretrained_braindecode, published
from hypnotorch.models.pipeline import Provenance, can_stage, montage_of, pipeline_of, with_stages
from hypnotorch.networks import Network
from hypnotorch.networks.custom import build_network
from hypnotorch.networks.network import Dimensions
from hypnotorch.options import name_config_errors
from hypnotorch.tasks.phase import Phase, fit_statistics, seed_weights
from hypnotorch.tasks.recipes import Recipe
from hypnotorch.tasks.task import Task


@dataclass(frozen=True)
class InitialModel:
    """What a run starts from: a new network, or one that is loaded."""

    network: Network  # A new one is built again once the data has settled its channels.
    input_spec: InputSpec
    trained_on: Provenance | None = None
    baseline: Network | None = None  # the `init=` model, untouched by training


def initial_model(job: Job) -> InitialModel:
    """Build or load the network, and refuse one that cannot do the run's phases."""
    settings = job.settings
    phases = [_load_phase(phase) for phase in settings.phases]
    needs_labels = all(cls.needs_labels for cls, _ in phases)
    if source := settings.initial_source:
        loaded, n_stages, baseline = _load(source, job), settings.data.stages, None
        if settings.run.init and can_stage(loaded, n_stages):
            baseline = with_stages(copy.deepcopy(loaded), n_stages, "data.stages=")
        spec, trained_on = input_spec_of(loaded, needs_labels), pipeline_of(loaded).trained_on
        seed_weights(settings.run.seed)  # for a new classifier
        initial = InitialModel(
            phases[-1][0].start_from(loaded, n_stages), spec, trained_on, baseline
        )
    else:
        initial = _new_model(settings, needs_labels)
    for (cls, recipe), phase in zip(phases, settings.phases, strict=True):
        cls.check(initial.network, recipe, initial.input_spec, phase.option)
    return initial


def build_phases(job: Job, initial: InitialModel, data: PreparedData) -> list[Phase]:
    """Return the run's phases in order. They share one network."""
    settings, network = job.settings, initial.network
    if not initial.input_spec.trained:
        network = fit_statistics(_new_network(settings, data.n_chans), data)
    seed_weights(settings.run.seed + 1)  # for the temporary heads
    phases: list[Phase] = []
    for cls, recipe in map(_load_phase, settings.phases):
        phase = cls(network, recipe, data, settings.run.seed)
        if isinstance(phase, Task):
            phase.job, phase.earlier_phases = job.to_json(), tuple(tasks_among(phases))
        phases.append(phase)
    return phases


def tasks_among(phases: list[Phase]) -> list[Task]:
    """Return the phases that a Trainer fits."""
    return [phase for phase in phases if isinstance(phase, Task)]


def input_spec_of(network: Network, needs_labels: bool = True) -> InputSpec:
    """Return what a trained network asks of the data."""
    return InputSpec(
        montage=montage_of(network),
        preprocessing=pipeline_of(network).preprocessing,
        trained=True,
        labels=needs_labels,
        skips_blanks=network.backbone.inference_windows.skips_blanks,
    )


def _load_phase(phase: PhaseConfig) -> tuple[Any, Any]:
    """Return a phase's class, and its recipe with the objects made."""
    with name_config_errors(phase.key):
        cls = get_class(phase.target)
    if not issubclass(cls, Phase):
        raise HypnotorchError(f"{phase.target} must subclass hypnotorch.tasks.pretext.Pretext.")
    with name_config_errors(phase.key, cls.recipe_class):
        recipe = cls.recipe_class(**phase.recipe)
        return cls, instantiate_parts(recipe, phase.key) if isinstance(recipe, Recipe) else recipe


def _load(source: str, job: Job) -> Network:
    if published.is_published(source):  # A resumed run reads nights as it did when it began.
        net = job.settings.model.net
        return published.load(source, net["step"], net["window"]).eval()
    return load_model(source, job.config)


def _new_model(settings: Settings, needs_labels: bool) -> InitialModel:
    model = settings.model
    kinds = [slot_kind(slot) for slot in settings.data.slots] or list(map(kind_of, model.channels))
    network = _new_network(settings, len(input_groups(kinds or ["eeg"], model.channel_pairs)[0]))
    if not kinds and not network.any_channels:
        raise HypnotorchError("model.channels is empty. Name the channels that the model prefers.")
    if network.any_channels and model.channel_pairs:
        raise HypnotorchError(f"model={model.name} reads all channels at once: no channel_pairs.")
    montage = Montage(
        slots=[[name] for name in model.channels],
        kinds=list(map(kind_of, model.channels)),
        mode="any" if network.any_channels else "pairs" if model.channel_pairs else "fixed",
    )
    spec = InputSpec(
        montage=montage,
        preprocessing=model.preprocessing,
        labels=needs_labels,
        skips_blanks=network.inference_windows.skips_blanks,
    )
    return InitialModel(network, spec)


def _new_network(settings: Settings, n_chans: int) -> Network:
    model, steps = settings.model, settings.model.preprocessing

    def build(n_times: int) -> Network:
        seed_weights(settings.run.seed)
        sizes = Dimensions(
            n_chans=n_chans, n_outputs=settings.data.stages, sfreq=steps.sfreq, n_times=n_times
        )
        net = dict(model.net)
        if is_braindecode(net) and (source := net.pop("pretrained", None)):
            del net["_target_"]
            return pretrained_braindecode(str(source), **net, **sizes)
        return build_network(net, model.train.get("sequence_length", 1), **sizes)

    try:
        return build(steps.n_times)
    except HypnotorchError as error:
        for seconds in range(int(steps.epoch_seconds) + 1, USUAL_EPOCH_SECONDS + 1):
            try:
                build(round(seconds * steps.sfreq))
            except HypnotorchError:
                continue
            raise HypnotorchError(
                f"model={model.name} needs data.epoch_seconds of {seconds} or more. {error}"
            ) from error
        raise
