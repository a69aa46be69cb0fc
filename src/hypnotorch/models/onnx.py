"""Exporting a network to ONNX, checked against torch before the file is kept."""

import contextlib
import copy
import io
import json
import logging
import os
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hypnotorch import __version__
from hypnotorch.errors import HypnotorchError, first_line, require_extra
from hypnotorch.files import atomic
from hypnotorch.models.onnx_layers import replace_recurrent_layers
from hypnotorch.networks import Network

FORMAT_VERSION = 1  # of the metadata
TOLERANCE = 1e-4  # in the probabilities


def export_onnx(network: Network, path: str | os.PathLike[str]) -> float:
    """Write a network as an ONNX file, and return how far its probabilities are from torch's.

    The file takes `x` as `(batch, channels, samples)`, or as `(batch, epochs, channels, samples)`
    if the network reads context, and gives `logits`.
    """
    for module in ("onnx", "onnxscript", "onnxruntime"):
        require_extra(module, "onnx", "Exporting to ONNX")
    network = copy.deepcopy(network).cpu().float().eval().requires_grad_(False)
    name = type(network.backbone).__name__
    try:
        with _quietly():
            model = _convert(network)
            difference = _largest_difference(network, model.SerializeToString())
    except Exception as error:  # torch, its exporter and ONNX Runtime each have their own.
        cause = first_line(error.__cause__ or error)
        raise HypnotorchError(f"{name} cannot be exported to ONNX: {cause}.") from error
    if not difference <= TOLERANCE:
        raise HypnotorchError(
            f"In ONNX Runtime, {name}'s probabilities differ from torch's by {difference:.1g}, "
            f"which is more than {TOLERANCE:g}. {path} was not written."
        )
    for key, value in _metadata(network).items():
        model.metadata_props.add(key=key, value=json.dumps(value))
    with atomic(Path(path).expanduser()) as scratch:
        scratch.write_bytes(model.SerializeToString())
    return difference


def input_shape(network: Network) -> list[int | str]:
    """Return the shape that the ONNX file takes, with a name for each size that is free."""
    shape: list[int | str] = ["batch"]
    if network.context_epochs > 1:
        shape.append(network.context_epochs if network.limits.fixed_length_in_onnx else "epochs")
    return [*shape, "channels" if network.any_channels else network.n_chans, network.n_times]


def _convert(network: Network) -> Any:
    axes = {axis: size for axis, size in enumerate(input_shape(network)) if isinstance(size, str)}
    example = _noise(network, batch=2, epochs=3, channels=4)
    network = copy.deepcopy(network)
    replace_recurrent_layers(network)
    converted: Any = torch.onnx.export(
        network,
        (example,),
        input_names=["x"],
        output_names=["logits"],
        dynamic_shapes=(axes,),
        optimize=False,  # It changes RobustSleepNet's results, and ONNX Runtime optimises anyway.
        verbose=False,
    )
    model = converted.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with this machine's paths
    return model


def _largest_difference(network: Network, model: bytes) -> float:
    """Compare with torch at other sizes than the example's, with blank epochs and without."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    onnxruntime.set_default_logger_severity(4)
    session = onnxruntime.InferenceSession(model, providers=["CPUExecutionProvider"])
    blanked = _noise(network, batch=3, epochs=6, channels=3)
    blanked[0, 1 if blanked.ndim == 4 else slice(None)] = 0
    blanked[1, ..., 0, :] = 0
    differences = []
    for x in (_noise(network, batch=1, epochs=1, channels=1), blanked):
        theirs = torch.from_numpy(session.run(None, {"x": x.numpy()})[0])
        differences.append((theirs.softmax(-1) - network(x).softmax(-1)).abs().max())
    return float(torch.stack(differences).max())


def _noise(network: Network, **free_sizes: int) -> Tensor:
    shape = [free_sizes[size] if isinstance(size, str) else size for size in input_shape(network)]
    in_microvolts = network.pipeline and network.pipeline.preprocessing.normalize in (
        None,
        "median",
    )
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return 20 * noise if in_microvolts else noise


def _metadata(network: Network) -> dict[str, Any]:
    known = {
        "format_version": FORMAT_VERSION,
        "hypnotorch": __version__,
        "epoch_seconds": round(network.input_window_seconds, 6),
        "sfreq": network.sfreq,
        "context_epochs": network.context_epochs,
    }
    if not (pipeline := network.pipeline):
        return known
    return known | {
        "stages": pipeline.stages,
        "channels": pipeline.channels,
        "channel_pairs": pipeline.channel_pairs,
        "preprocessing": asdict(pipeline.preprocessing),
        "trained_on": pipeline.trained_on.summary() if pipeline.trained_on else None,
    }


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporter prints whole graphs, and warns of libraries that we do not use."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
