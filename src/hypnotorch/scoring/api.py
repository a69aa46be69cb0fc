"""`hypnotorch.score` and `hypnotorch.embed`."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, explain
from hypnotorch.evaluation.inference import embed_night
from hypnotorch.hypnogram import EPOCH_SECONDS
from hypnotorch.io.hypnograms import HypnogramOptions
from hypnotorch.io.recordings import open_recording, require_epochs, stem
from hypnotorch.io.recordings.mne_raw import RawRecording
from hypnotorch.io.recordings.recording import Recording
from hypnotorch.models import Network
from hypnotorch.models.published import ENSEMBLE
from hypnotorch.scoring.night import PathLike, ScoredNight
from hypnotorch.scoring.scorer import Scorer
from hypnotorch.scoring.signals import Signals, montage_for

log = logging.getLogger(__name__)

Model = Network | PathLike


def score(
    recording: Any,
    model: Model | Sequence[Model] = ENSEMBLE,
    *,
    channels: Sequence[str] | None = None,
    stages: int | None = None,
    resolution: float = EPOCH_SECONDS,
    lights_off: str | float | None = None,
    lights_on: str | float | None = None,
    hypnogram: PathLike | None = None,
    stage_column: str | None = None,
    stage_map: Mapping[Any, str] | None = None,
    epoch_seconds: float | None = None,
    hypnogram_offset: float | None = None,
) -> ScoredNight:
    """Stage a night with the model's own preprocessing.

    Args:
        recording: A file's path, or an `mne.io.Raw`.
        model: A published model's name, a model's folder, a Hugging Face Hub id, or a loaded
            network. Those in a list are averaged.
        channels: Channels to read in place of the model's own, in the same order.
        stages: 5, 4, 3 or 2. By default, as many as the model knows.
        resolution: Seconds for each stage. Only U-Sleep can go below 30.
        lights_off, lights_on: Clock times like "23:10", or seconds into the recording.
        hypnogram: An expert's scoring to compare with. The arguments after it settle a
            file that is unclear, as the error for such a file says.
    """
    models = model if isinstance(model, list | tuple) else [model]
    codes = {str(code): stage for code, stage in (stage_map or {}).items()}
    options = HypnogramOptions(stage_column, codes, epoch_seconds, hypnogram_offset)
    with _our_errors():
        source, name = _open(recording)
        scorer = Scorer([_load(one) for one in models], _names(channels), stages, resolution)
        return scorer.score(source, name, hypnogram, options, (lights_off, lights_on))


def embed(
    recording: Any, model: Model, *, channels: Sequence[str] | None = None
) -> NDArray[np.float32]:
    """Return `(epochs, n_embedding)` from the model's epoch encoder, with NaN where unusable."""
    with _our_errors():
        network = _load(model)
        if not network.n_embedding:
            way_out = f"one of them, like {ENSEMBLE}-no-mass" if network.is_ensemble else "another"
            raise HypnotorchError(
                f"{type(network).__name__} has no single encoder for epochs. Choose {way_out}."
            )
        montage = montage_for(network, _names(channels))
        source, name = _open(recording)
        night = Signals(source, 0.0, require_epochs(source)).read(network, montage)
        embeddings = embed_night(network, night.prepared.windows, night.groups).numpy()
    for warning in night.notes:
        log.warning(f"{name}: {warning}")
    embeddings[night.blank] = np.nan
    return embeddings


def _open(recording: Any) -> tuple[Recording, str]:
    if isinstance(recording, str | os.PathLike):
        path = Path(recording).expanduser()
        return open_recording(path), stem(path)
    if not hasattr(recording, "n_times"):
        raise HypnotorchError(f"Give a path or an mne.io.Raw, not a {type(recording).__name__}.")
    source = RawRecording(recording)
    return source, stem(source.files[0]) if source.files else "recording"


def _load(model: Any) -> Network:
    if isinstance(model, Network):
        return model
    if not isinstance(model, str | os.PathLike):
        raise HypnotorchError(f"Give a model's name, folder or network, not {model!r}.")
    return Network.from_pretrained(model)


def _names(channels: Sequence[str] | None) -> Sequence[str] | None:
    return [channels] if isinstance(channels, str) else channels


@contextmanager
def _our_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise HypnotorchError(explain(error)) from error
