"""What passes between a network and the data that it learns from."""

from dataclasses import replace

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.data.provenance import fingerprints, new_pipeline
from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation import leaks
from hypnotorch.naming import option
from hypnotorch.networks import Network
from hypnotorch.networks.inference import input_batches
from hypnotorch.pipeline import Pipeline, Provenance


def pipeline_of(network: Network) -> Pipeline | None:
    """Return the pipeline of a network or of its backbone. One that has seen no data has none."""
    return network.pipeline or network.backbone.pipeline


def check_fits(network: Network, data: SleepDataModule) -> None:
    """Refuse windows of other sizes than the network's, and warn of another preprocessing."""
    for size in ("sfreq", "n_times", *(() if network.any_channels else ("n_chans",))):
        if (own := getattr(network, size)) != (given := getattr(data, size)):
            raise HypnotorchError(
                f"The network has {size}={own:g}, and the data {given:g}. "
                f"Build it with {size}=data.{size}, or change the data."
            )
    pipeline, steps = pipeline_of(network), data.inputs.preprocessing
    if pipeline and pipeline.preprocessing != steps:
        data.warn(
            [
                f"The network has learnt from {pipeline.preprocessing.describe()}, and now gets "
                f"{steps.describe()}. Give the data preprocessing=network.pipeline.preprocessing."
            ]
        )


def fit_statistics(network: Network, data: SleepDataModule) -> None:
    """Let a new network measure the training subjects. Every rank reads the same, in order."""
    nights = data.prepared.part("train")
    network.fit_statistics(x for n in nights for x in input_batches(network, n.windows, n.groups))


def pipeline_after(network: Network, data: SleepDataModule, method: str) -> Pipeline:
    """Return the pipeline that a network has once it has learnt from the data."""
    return new_pipeline(data.prepared, _provenance(network), method, data.seed)


def refuse_leaks(network: Network, data: SleepDataModule) -> None:
    """Refuse to hold out subjects that the network has learnt from on other data."""
    earlier, own = _provenance(network), set(fingerprints(data.prepared.part("train")))
    others = [fingerprint for fingerprint in earlier.fingerprints if fingerprint not in own]
    leaks.check_held_out("The network", replace(earlier, fingerprints=others), data.prepared)


def warn_of_teacher(data: SleepDataModule) -> None:
    """Warn if the teacher has seen a held-out subject, or was asked in vain."""
    if data.teacher:
        held_out = data.prepared.part("val") + data.prepared.part("test")
        found = leaks.overlap_warnings(data.teacher.trained_on, held_out)
        data.warn([f"Of the teacher {data.options.teacher}: {warning}" for warning in found])
        if not data.prepared.n_model_labelled:
            data.warn([f"{option('teacher')} has no effect: every training epoch has a stage."])


def warn_of_leaks(network: Network, data: SleepDataModule) -> None:
    """Warn if the network is tested on subjects that it has learnt from."""
    data.warn(leaks.training_overlap(_provenance(network), data.prepared.part("test")))


def _provenance(network: Network) -> Provenance:
    pipeline = pipeline_of(network)
    return (pipeline and pipeline.trained_on) or Provenance("", network.model_name)
