"""Writing the review page: one file with its signals, scripts and style inside."""

import base64
import hashlib
import io
import math
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imsave
from numpy.typing import NDArray

from hypnotorch.evaluation.scores import likeliest_stages
from hypnotorch.hypnogram import Hypnogram, StageSet
from hypnotorch.reports.leads import STATES
from hypnotorch.reports.page import write_page
from hypnotorch.reports.review.signals import Trace
from hypnotorch.reports.spectrogram import Spectrogram
from hypnotorch.reports.style import stage_colours, stage_order

_KEYS = "w123r"  # for W, N1, N2, N3 and R, or the coarser stage that each falls in


def write_review(
    path: Path,
    *,
    name: str,
    recording_id: str,
    grid: Hypnogram,
    has_expert: bool,
    probabilities: NDArray[np.float32],
    stage_set: StageSet,
    traces: Sequence[Trace],
    spectrogram: Spectrogram,
    span: Mapping[str, Any],
    **context: Any,
) -> None:
    """Write the page. `grid` gives the epochs, and holds the expert's stages if there are any."""

    def key(origin: float | None) -> str:
        epochs = origin, float(grid.epoch_seconds), stage_set.names
        return hashlib.sha256(repr((recording_id, epochs)).encode()).hexdigest()[:32]

    # Release 0.3 kept its work under a key that took in the grid's origin.
    origins = [*map(float, range(math.ceil(grid.epoch_seconds))), float(grid.origin)]
    first = round((span["onset"] - grid.origin) / grid.epoch_seconds)
    night = {
        "id": key(None),
        "earlierIds": {key(origin): origin for origin in origins},
        "recording": f"id-{recording_id[:12]}",
        "inBed": [first, first + round(span["duration"] / grid.epoch_seconds)],
        "name": name,
        "origin": grid.origin,
        "epochSeconds": grid.epoch_seconds,
        "startSeconds": grid.start.seconds if grid.start else None,
        "stages": stage_set.names,
        "levels": stage_order(stage_set)[::-1],
        "colours": stage_colours(stage_set),
        "keys": dict(zip(_KEYS, stage_set.of_five, strict=True)),
        "model": likeliest_stages(probabilities).tolist(),
        "expert": grid.stages.tolist() if has_expert else None,
        "probabilities": [
            [None if np.isnan(share) else round(share, 4) for share in row]
            for row in probabilities.tolist()
        ],
        "leads": [trace.about for trace in traces],
        "leadStates": STATES,
        "spectrogramSeconds": len(spectrogram.decibels) * spectrogram.column_seconds,
    }
    files = resources.files(__package__)
    modules = {
        f"review/{file.name.removesuffix('.js')}": "data:text/javascript;charset=utf-8;base64,"
        + base64.b64encode(file.read_bytes()).decode()
        for file in files.iterdir()
        if file.name.endswith(".js")
    }
    write_page(
        path,
        "review.html",
        night=night,
        samples=[trace.samples for trace in traces],
        spectrogram=_as_image(spectrogram),
        modules=modules,
        style=(files / "review.css").read_text(encoding="utf-8"),
        **context,
    )


def _as_image(spectrogram: Spectrogram) -> bytes:
    low, high = spectrogram.limits()
    buffer = io.BytesIO()
    imsave(buffer, spectrogram.decibels.T, low, high, "magma", format="png", origin="lower")
    return buffer.getvalue()
