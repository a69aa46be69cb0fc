"""A teacher: a trained model that gives probabilities to the training epochs without a stage."""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from hypnotorch.data.cache_notes import FOLDER, short_hash, sources_of
from hypnotorch.data.nights import PreparedNight, open_listed
from hypnotorch.data.options import DataOptions
from hypnotorch.errors import HypnotorchError
from hypnotorch.files import atomic
from hypnotorch.hypnogram import UNSCORED, Shares
from hypnotorch.models import from_pretrained
from hypnotorch.models.pipeline import input_spec_of, staging_pipeline_of, with_stages
from hypnotorch.naming import calling, option
from hypnotorch.networks import storage
from hypnotorch.networks.inference import predict_night
from hypnotorch.night import load_night, preprocess_grid
from hypnotorch.terminal import progress_bar


class Teacher:
    """A model that reads each night with its own channels and preprocessing, as `score` does."""

    def __init__(self, source: str, options: DataOptions, cache_dir: Path) -> None:
        self.options, self.cache_dir = options, cache_dir
        with torch.random.fork_rng(devices=[]):  # Loading leaves the run's random numbers alone.
            loaded = from_pretrained(source)
        pipeline = staging_pipeline_of(loaded)
        if (seconds := pipeline.preprocessing.epoch_seconds) != options.epoch_seconds:
            raise HypnotorchError(
                f"{source} stages epochs of {seconds:g} s, so it teaches only with "
                f"{option('own_epoch_seconds', seconds)}."
            )
        self.network, self.trained_on = with_stages(loaded, options.stages), pipeline.trained_on
        weights = {name: value.contiguous() for name, value in loaded.state_dict().items()}
        described = json.dumps(storage.describe(loaded.get_config(), pipeline)).encode()
        self._digest = hashlib.sha256(safetensors.torch.save(weights) + described).hexdigest()

    def teach(self, nights: list[PreparedNight]) -> list[PreparedNight]:
        """Return the nights with probabilities for their epochs that have a signal but no stage."""
        taught = []
        with progress_bar() as bar:
            for night in bar.track(nights, description="Asking the teacher"):
                wanted = (night.stages == UNSCORED) & night.windows.usable
                shares = self._probabilities(night) * wanted[:, None] if wanted.any() else None
                taught.append(replace(night, taught=shares))
        return taught

    def _probabilities(self, night: PreparedNight) -> Shares:
        _, opened = open_listed(night.listed, self.options, self.cache_dir, night.folder_codes)
        grid, listed = opened.hypnogram, night.listed
        reading = repr((self.options.leads, listed.sfreq, listed.unit, listed.labels))
        keys = (
            short_hash(sources_of(self.cache_dir, opened.recording)),
            short_hash([self._digest, self.options.stages, grid.origin, len(grid.stages), reading]),
        )
        path = self.cache_dir / FOLDER / f"{keys[0]}.{keys[1]}.npz"
        with suppress(Exception), np.load(path) as saved:  # Any error means asking again.
            return np.asarray(saved["probabilities"])
        with calling("channels", f"another {option('teacher')}"):
            loaded = load_night(opened, input_spec_of(self.network), preprocess_grid)
        shares = predict_night(self.network, loaded.prepared.windows, loaded.groups).numpy()
        shares = np.nan_to_num(shares) * ~loaded.blank[:, None]
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez(file, probabilities=shares)
        return np.asarray(shares)
