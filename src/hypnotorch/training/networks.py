"""The network of a run: built from the config, or taken from an exported encoder."""

import logging
from collections.abc import Sequence
from typing import Any

import torch

from hypnotorch.data.cohort import PreparedNight
from hypnotorch.data.datamodule import Needs, SleepDataModule
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import STAGES
from hypnotorch.io.recordings.channels import input_groups, kind_of
from hypnotorch.models import CustomNetwork, Network, ProbedEncoder
from hypnotorch.models.custom import import_class
from hypnotorch.models.storage import Pipeline, Provenance
from hypnotorch.training.settings import Settings

log = logging.getLogger(__name__)


def build_network(settings: Settings, kinds: Sequence[str]) -> Network:
    model = settings.model
    arguments = dict(model.net)
    cls = import_class(arguments.pop("_target_", "(model.net._target_ is missing)"))
    sizes: dict[str, Any] = {
        "n_chans": len(input_groups(kinds, model.channel_pairs)[0]),
        "n_outputs": len(STAGES),
        "sfreq": model.preprocessing.sfreq,
        "n_times": model.preprocessing.n_times,
    }
    torch.manual_seed(settings.run.seed)
    try:
        if issubclass(cls, Network) and cls.__module__.startswith("hypnotorch."):
            return cls(**sizes, **arguments)
        return CustomNetwork(cls, arguments, model.train.sequence_length, **sizes)
    except HypnotorchError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        cause = str(error).replace("Network.__init__()", "it").splitlines()[0].rstrip(".")
        raise HypnotorchError(f"{cls.__name__} cannot be built from model.net: {cause}.") from error


def load_model(source: str, settings: Settings) -> Network:
    """Load an exported model. A class of the user's counts as named by `model=` too."""
    configured = settings.model.net.get("_target_", "")
    own = None if configured.startswith("hypnotorch.") else configured
    return Network.from_pretrained(source, network=settings.run.network or own)


def unwrapped(network: Network) -> Network:
    return network.encoder if isinstance(network, ProbedEncoder) else network


def untrained_twin(network: Network, seed: int) -> Network:
    torch.manual_seed(seed)
    own = type(network.module) if isinstance(network, CustomNetwork) else None
    return Network.from_config(network.get_config(), network=own)


def needs_of(pipeline: Pipeline) -> Needs:
    return Needs(
        pipeline.channels, pipeline.preprocessing, pipeline.channel_kinds, pipeline.channel_pairs
    )


def plan(settings: Settings) -> tuple[Needs, Network | None]:
    """Check that the network can do the task. Return what it needs, and any loaded encoder."""
    model, loaded = settings.model, None
    if settings.ssl.encoder:
        loaded = load_model(settings.ssl.encoder, settings)
        if loaded.pipeline is None:
            loaded.staging_pipeline()
        assert loaded.pipeline
        needs, network = needs_of(loaded.pipeline), unwrapped(loaded)
        recipe = loaded.pipeline.trained_on.recipe if loaded.pipeline.trained_on else model.name
        if settings.ssl.name == "fine_tune" and recipe != model.name:
            raise HypnotorchError(
                f"{settings.ssl.encoder} was trained as model={recipe}, and fine-tuning follows "
                f"that model's recipe. Add model={recipe}."
            )
    else:
        needs = Needs(
            model.channels, model.preprocessing, [], model.channel_pairs, not settings.pretext
        )
        network = build_network(
            settings, [kind_of(n) for n in settings.data.channels or model.channels]
        )
    if (settings.probes or model.pretrain) and not network.n_embedding:
        what = f"ssl={settings.ssl.name}" if settings.probes else "model.pretrain"
        raise HypnotorchError(
            f"{type(network).__name__} has no encoder for single epochs, which {what} needs. "
            "Choose another model, or give your own class an `encode` method."
        )
    if settings.probes and needs.pairs:
        raise HypnotorchError(f"ssl={settings.ssl.name} needs model.channel_pairs=false.")
    if model.train.first_layer_l2 and not settings.probes:
        network.first_convolutions()
    return needs, loaded


def seen_before(trained_on: Provenance | None, nights: Sequence[PreparedNight]) -> list[str]:
    """Return the subjects that a model was trained on, known by name or by signal."""
    if trained_on is None:
        return []
    names, signals = set(trained_on.subjects), set(trained_on.fingerprints)
    return sorted({n.subject for n in nights if n.subject in names or n.fingerprint in signals})


def check_held_out(source: str, trained_on: Provenance | None, data: SleepDataModule) -> None:
    for part, name in (("test", "test"), ("val", "validation")):
        if seen := seen_before(trained_on, data.part(part)):
            raise HypnotorchError(
                f"{source} was trained on {listing(seen)}, so they cannot be {name} subjects. "
                "Use the split in the split.json beside it. If these are other people with the "
                "same names, rename them in data.manifest."
            )
    if chose := sorted(set(trained_on.val_subjects if trained_on else ()) & set(data.split.test)):
        log.warning(f"The test subjects {listing(chose)} chose the best weights of {source}.")


def pipeline_of(
    settings: Settings, data: SleepDataModule, earlier: Provenance | None, classifies: bool
) -> Pipeline:
    nights = data.part("train")
    fingerprints = {night.fingerprint for night in nights if night.fingerprint}
    trained_on = Provenance(
        data=settings.data.name,
        recipe=earlier.recipe if earlier else settings.model.name,
        task="supervised" if settings.ssl.name == "none" else settings.ssl.name,
        simulated=data.simulated or bool(earlier and earlier.simulated),
        subjects=sorted({*data.split.train, *(earlier.subjects if earlier else ())}),
        val_subjects=sorted({*data.split.val, *(earlier.val_subjects if earlier else ())}),
        fingerprints=sorted({*fingerprints, *(earlier.fingerprints if earlier else ())}),
        n_recordings=len(nights),
        n_epochs=int((data.training_labels(settings.run.seed) >= 0).sum()),
    )
    stages = list(STAGES) if classifies else None
    steps, pairs = data.needs.preprocessing, data.needs.pairs
    return Pipeline(data.channels, data.kinds, steps, pairs, stages, trained_on)
