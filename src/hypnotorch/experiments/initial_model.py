"""The network that a run starts from: a new one, or one that is loaded."""

import copy
import logging
from dataclasses import dataclass

import torch

from hypnotorch.channels.matching import kind_of
from hypnotorch.channels.montage import Montage, input_groups, slot_kind
from hypnotorch.errors import HypnotorchError
from hypnotorch.experiments.job import Job
from hypnotorch.experiments.loaded_model import load_model
from hypnotorch.experiments.settings import Settings
from hypnotorch.hypnogram import USUAL_EPOCH_SECONDS
from hypnotorch.models import pretrained_braindecode, published
from hypnotorch.models.pipeline import (
    can_stage,
    input_spec_of,
    pipeline_of,
    with_stages,
)
from hypnotorch.networks import Network, ProbedEncoder
from hypnotorch.networks.custom import build_network
from hypnotorch.networks.network import Dimensions
from hypnotorch.night import InputSpec
from hypnotorch.pipeline import Provenance
from hypnotorch.tasks.recipes import PretextRecipe, StagingRecipe

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class InitialModel:
    """What a run starts from: a new network, or one that is loaded."""

    network: Network  # A new one is built again once the data has settled its channels.
    input_spec: InputSpec
    trained_on: Provenance | None = None
    baseline: Network | None = None  # the `init=` model, untouched by training


def initial_model(job: Job) -> InitialModel:
    """Build or load the run's network, which needs no data."""
    settings = job.settings
    needs_labels = not isinstance(settings.recipes[0], PretextRecipe)
    if not (source := settings.initial_source):
        return _new_model(settings, needs_labels)
    if published.is_published(source):  # A resumed run reads nights as it did when it began.
        loaded = published.load(
            source, settings.model.net["step"], settings.model.net["window"]
        ).eval()
    else:
        loaded = load_model(source, job.config)
    n_stages, baseline = settings.data.stages, None
    if settings.run.init and can_stage(loaded, n_stages):
        baseline = with_stages(copy.deepcopy(loaded), n_stages)
    spec, trained_on = input_spec_of(loaded, needs_labels), pipeline_of(loaded).trained_on
    return InitialModel(_part_to_train(loaded, settings), spec, trained_on, baseline)


def seed_weights(seed: int) -> None:
    """Seed the CPU, on which networks are built. `torch.manual_seed` would reseed every GPU."""
    torch.default_generator.manual_seed(seed)


def _part_to_train(loaded: Network, settings: Settings) -> Network:
    """Return a loaded model, or its backbone with a classifier for the run's stages."""
    network, n_stages = loaded.backbone, settings.data.stages
    if not isinstance(settings.recipes[-1], StagingRecipe):
        return network
    has_probe = any(isinstance(part, ProbedEncoder) for part in loaded.modules())
    merges = network.n_outputs != n_stages and not has_probe
    if can_stage(loaded, n_stages) and (settings.keeps_classifier or merges):
        return with_stages(loaded, n_stages)
    if network.n_outputs != n_stages:
        log.info(f"The model has {network.n_outputs} outputs, so it gets a new classifier.")
        seed_weights(settings.run.seed)
        network.reset_head(n_stages)
    return network


def _new_model(settings: Settings, needs_labels: bool) -> InitialModel:
    model = settings.model
    kinds = [slot_kind(slot) for slot in settings.data.slots] or list(map(kind_of, model.channels))
    network = new_network(settings, len(input_groups(kinds or ["eeg"], model.channel_pairs)[0]))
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


def new_network(settings: Settings, n_chans: int) -> Network:
    """Build the network of `model.net`, with the run's seed."""
    model, steps = settings.model, settings.model.preprocessing

    def build(n_times: int) -> Network:
        seed_weights(settings.run.seed)
        sizes = Dimensions(
            n_chans=n_chans, n_outputs=settings.data.stages, sfreq=steps.sfreq, n_times=n_times
        )
        net = dict(model.net)
        if net.get("_target_") == "hypnotorch.models.BraindecodeModel":
            net.pop("pretrained", None)
        if model.pretrained:
            del net["_target_"]
            return pretrained_braindecode(model.pretrained, **net, **sizes)
        return build_network(net, model.sequence_length, **sizes)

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
