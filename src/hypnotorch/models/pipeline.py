"""Reading a trained network's pipeline, and merging its stages."""

from dataclasses import replace

from hypnotorch.channels.montage import Montage
from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import STAGE_SETS
from hypnotorch.naming import option
from hypnotorch.networks import MergedStages, Network
from hypnotorch.night import InputSpec
from hypnotorch.pipeline import Pipeline


def pipeline_of(network: Network) -> Pipeline:
    """Return a network's pipeline, or say how to give it one."""
    pipeline = network.pipeline
    if pipeline is None:
        raise HypnotorchError(
            "This model does not say which channels and preprocessing it needs. Save it "
            "with `save_pretrained(folder, channels=[...], preprocessing={...})`."
        )
    if (n_times := pipeline.preprocessing.n_times) != network.n_times:
        raise HypnotorchError(
            f"{type(network).__name__} cannot work: an epoch has {n_times} samples, "
            f"and it reads {network.n_times}."
        )
    return pipeline


def staging_pipeline_of(network: Network) -> Pipeline:
    """Return the pipeline of a network whose classifier was trained on sleep stages."""
    pipeline = pipeline_of(network)
    if len(pipeline.stages or ()) != network.n_outputs:
        raise HypnotorchError(
            "This model has no classifier that was trained on sleep stages. Give it one with "
            f"{option('init', 'FOLDER')}, or with {option('ssl', 'linear_probe')} and "
            f"{option('encoder', 'FOLDER')}."
        )
    return pipeline


def can_stage(network: Network, n_stages: int) -> bool:
    """Whether a network was trained on `n_stages` stages, or on more."""
    return network.pipeline is not None and len(network.pipeline.stages or ()) >= n_stages


def montage_of(network: Network) -> Montage:
    """Return the inputs that a trained network reads."""
    pipeline = pipeline_of(network)
    others = pipeline.alternatives or [[] for _ in pipeline.channels]
    return Montage(
        slots=[[name, *rest] for name, rest in zip(pipeline.channels, others, strict=True)],
        kinds=pipeline.channel_kinds,
        mode="any" if network.any_channels else "pairs" if pipeline.channel_pairs else "fixed",
    )


def input_spec_of(network: Network, needs_labels: bool = True) -> InputSpec:
    """Return what a trained network asks of the data."""
    return InputSpec(
        montage=montage_of(network),
        preprocessing=pipeline_of(network).preprocessing,
        trained=True,
        labels=needs_labels,
        skips_blanks=network.backbone.inference_windows.skips_blanks,
        n_chans=None if network.any_channels else network.n_chans,
    )


def with_stages(network: Network, count: int) -> Network:
    """Return a network that gives `count` stages."""
    if count not in STAGE_SETS:
        raise HypnotorchError(f"{option('stages', count)} is not possible. Choose 5, 4, 3 or 2.")
    if count == network.n_outputs:
        return network
    pipeline = staging_pipeline_of(network)
    if count > network.n_outputs:
        raise HypnotorchError(
            f"The model knows {network.n_outputs} stages ({', '.join(pipeline.stages or ())}), "
            f"so it cannot give {count}. Use {option('stages', network.n_outputs)} or fewer."
        )
    merged = MergedStages(network, count).train(network.training)
    merged.pipeline = replace(pipeline, stages=list(STAGE_SETS[count].names), class_weights=None)
    return merged
