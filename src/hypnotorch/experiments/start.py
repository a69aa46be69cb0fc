"""What a run starts from: a new network built from the config, or a model that is loaded."""

import copy
import logging
from dataclasses import dataclass, replace
from typing import Any

import torch

from hypnotorch.data.nights import Needs
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.experiments.adoption import adopted
from hypnotorch.experiments.composing import key_of
from hypnotorch.experiments.job import Job
from hypnotorch.experiments.settings import Settings, read_settings
from hypnotorch.io.recordings.channels import kind_of
from hypnotorch.io.recordings.montage import Montage, input_groups, slot_kind
from hypnotorch.models import Network, published, with_stages
from hypnotorch.models.custom import build_network
from hypnotorch.models.published import NAMES
from hypnotorch.models.storage import Provenance

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Start:
    settings: Settings
    network: Network  # if new, built for the channels that it would like and not those it gets
    needs: Needs
    trained_on: Provenance | None = None
    initial: Network | None = None  # the `init=` model as it stages, untouched by training

    def network_for(self, n_chans: int) -> Network:
        return self.network if self.needs.trained else _new_network(self.settings, n_chans)


def plan(job: Job) -> tuple[Job, Start]:
    """Return the job with the config that is really used, and what it starts from."""
    settings = read_settings(job.config)
    if settings.origin is None:
        typed = [key for key in map(key_of, job.overrides) if key.startswith("model.train")]
        if typed and settings.probes and not job.adopted:
            log.warning(
                f"{listing(typed)} cannot apply under ssl={settings.ssl.name}, which has no "
                "supervised phase. The pretext has its own keys, like ssl.optimizer.lr."
            )
        return job, _checked(_new(settings))
    loaded = load_model(settings.origin, settings)
    if loaded.is_ensemble:
        raise HypnotorchError(
            f"{settings.origin} is the mean of several models, and a run starts from one. Choose "
            f"the one that never saw your kind of data: {', '.join(list(NAMES)[1:])}."
        )
    if job.adopted and published.is_published(settings.origin):
        # A resumed run reads nights as it did when it began.
        net = settings.model.net
        loaded = published.load(settings.origin, net["step"], net["window"]).eval()
    if not job.adopted:
        job = replace(job, config=adopted(job, settings, loaded), adopted=True)
    return job, _checked(_loaded(read_settings(job.config), loaded))


def load_model(source: str, settings: Settings) -> Network:
    """Load an exported model. A class of the user's counts as named by `model=` too."""
    configured = settings.model.net.get("_target_", "")
    own = None if configured.startswith("hypnotorch.") else configured
    return Network.from_pretrained(source, network=settings.run.network or own)


def needs_of(network: Network, labels: bool = True) -> Needs:
    return Needs(
        network.montage(),
        network.input_pipeline().preprocessing,
        trained=True,
        labels=labels,
        skips_blanks=network.backbone.reading.skips_blanks,
    )


def _new(settings: Settings) -> Start:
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
    needs = Needs(
        montage,
        model.preprocessing,
        labels=settings.pretext is None,
        skips_blanks=network.reading.skips_blanks,
    )
    return Start(settings, network, needs)


def _new_network(settings: Settings, n_chans: int) -> Network:
    model = settings.model
    sizes: dict[str, Any] = {
        "n_chans": n_chans,
        "n_outputs": settings.data.stages,
        "sfreq": model.preprocessing.sfreq,
        "n_times": model.preprocessing.n_times,
    }
    torch.manual_seed(settings.run.seed)
    return build_network(model.net, model.train.sequence_length, **sizes)


def _loaded(settings: Settings, loaded: Network) -> Start:
    pipeline, count = loaded.input_pipeline(), settings.data.stages
    needs = needs_of(loaded, labels=settings.pretext is None)
    can_stage = len(pipeline.stages or ()) >= count
    initial = None
    if settings.run.init and can_stage:
        initial = with_stages(copy.deepcopy(loaded), count, "data.stages=")
    if initial and settings.ssl.name == "none":
        network = with_stages(loaded, count, "data.stages=")
    else:
        network = loaded.backbone
    if network.n_outputs != count and not settings.probes:
        if can_stage and not loaded.probed:
            network = with_stages(loaded, count, "data.stages=")
        else:
            log.info(f"The model has {network.n_outputs} outputs, so it gets a new classifier.")
            torch.manual_seed(settings.run.seed)
            network.reset_head(count)
    return Start(settings, network, needs, pipeline.trained_on, initial)


def _checked(start: Start) -> Start:
    """Refuse a network that cannot do the task."""
    settings, network = start.settings, start.network
    name, task = type(network.backbone).__name__, f"ssl={settings.ssl.name}"
    if settings.probes or settings.model.pretrain:
        what = task if settings.probes else "model.pretrain"
        by_itself = settings.pretext or not settings.probes
        if not network.n_embedding or (network.embeds_in_context and by_itself):
            raise HypnotorchError(
                f"{name} has no encoder for single epochs, which {what} needs. "
                "Choose another model, or give your own class an `encode` method."
            )
    if settings.probes and start.needs.montage.mode == "pairs":
        raise HypnotorchError(f"{task} needs model.channel_pairs=false.")
    if settings.model.train.first_layer_l2 and not settings.probes:
        network.first_convolutions()
    return start
