"""The published RobustSleepNet models: their names, their files, and the user's cache of them."""

import hashlib
import io
import logging
import os
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from hypnotorch.errors import HypnotorchError, certificate_error, counted, listing
from hypnotorch.files import atomic
from hypnotorch.naming import option
from hypnotorch.networks.network import Network
from hypnotorch.networks.robustsleepnet import RobustSleepNet, RobustSleepNetEnsemble
from hypnotorch.pipeline import Pipeline, Provenance
from hypnotorch.preprocessing import Preprocessing
from hypnotorch.terminal import console

log = logging.getLogger(__name__)

ENSEMBLE = "robustsleepnet"
REPOSITORY = "Dreem-Organization/RobustSleepNet"
URL = f"https://raw.githubusercontent.com/{REPOSITORY}/c8ff3f6f857299eb2bf2e9400483084d5ecd4106/"
CREDIT = "RobustSleepNet's published weights, by Guillot and Thorey 2021 at Dreem, MIT licence"

_PREPROCESSING = Preprocessing(
    sfreq=60, l_freq=0.2, normalize="recording", clip_iqr=20, scale_emg=True, flat_microvolts=2
)
_TIMEOUT = (5, 60)  # seconds to connect, and between packets


class PublishedFile(NamedTuple):
    """One of the seven models in the authors' repository."""

    left_out: str  # the cohort that it never saw
    folder: str
    sha256: str

    @property
    def path(self) -> str:
        """Its path from the repository's root."""
        return f"pretrained_model/{self.folder}/best_model.gz"


MEMBERS = {
    "mass": PublishedFile(
        "MASS",
        "415fe39c-0729-41b6-bf8a-a04570042f5c",
        "e92df6faeb56fe36367918a1330a2edb648aa0ad8cbac7d67a59b02f941d4189",
    ),
    "dodh": PublishedFile(
        "DOD-H",
        "fdbd193a-0408-4fc8-9a6a-a18351459512",
        "07ed101eb18e0bff0d72f5f547e261edc5cc4bf7c7de41fe1d5d7f9d96c4a9f7",
    ),
    "mesa": PublishedFile(
        "MESA",
        "e5844e92-6b9b-4033-8362-2f139c7bab0e",
        "97d86e0c2c1dd6628205a5ea5727800124b9bb60d3978acf8e87d702f491c3b1",
    ),
    "dodo": PublishedFile(
        "DOD-O",
        "a2eb4aed-90de-4968-8535-a424588c0dfa",
        "e79d91595e25feece64348a1e3ca537529e0a3a28a5eaecfacfdb5ed68a13eb0",
    ),
    "sleep-edf": PublishedFile(
        "Sleep-EDF",
        "0dfcee73-055a-4c4d-929c-8fdf630e14f1",
        "f25df5e1efc3c43ef1d487f03b3430ef691070bb58fca78b560150e23f63fe0a",
    ),
    "shhs": PublishedFile(
        "SHHS",
        "8f1969fa-0f79-426e-aaa5-7ab3a076a215",
        "5326139c6d03a5c3e1bfc6f508975ae1904e9456df8a808fcd23611c9a786586",
    ),
    "mros": PublishedFile(
        "MrOS",
        "be685bd5-eaab-4c22-b2e6-c487ecc8773c",
        "ba5c89d648257526f6f80cdc0f7bee00964bb02c9e3a0355f2ebefac683620e1",
    ),
}
NAMES = {ENSEMBLE: list(MEMBERS)} | {f"{ENSEMBLE}-no-{cohort}": [cohort] for cohort in MEMBERS}


def is_published(source: object) -> bool:
    """Whether `source` is meant as a published model's name. A folder of that name wins."""
    if not isinstance(source, str) or Path(source).is_dir():
        return False
    return source.startswith(ENSEMBLE) and Path(source).name == source


def load(name: str, step: int = 3, window: int | None = 41) -> Network:
    """Return a published model. `step` and `window` say how it reads a night."""
    if name not in NAMES:
        raise HypnotorchError(
            f"{name} is neither a folder nor a published model. Those are {listing(NAMES)}."
        )
    cohorts = NAMES[name]
    members = []
    with torch.random.fork_rng(devices=[]):  # Loading leaves the caller's random numbers alone.
        for weights in _weights([MEMBERS[cohort] for cohort in cohorts]):
            members.append(
                RobustSleepNet(n_chans=1, sfreq=60, n_times=1800, step=step, window=window)
            )
            members[-1].load_state_dict(weights)
    network = members[0] if len(members) == 1 else RobustSleepNetEnsemble(members)
    seen = [member.left_out for cohort, member in MEMBERS.items() if [cohort] != cohorts]
    trained_on = Provenance(data=name, model_name=ENSEMBLE, datasets=seen, credit=CREDIT)
    network.pipeline = Pipeline(
        channels=[], channel_kinds=[], preprocessing=_PREPROCESSING, trained_on=trained_on
    )
    return network


def seen_dataset_warning(trained_on: Provenance | None, dataset: str | None) -> str | None:
    """Return a warning if a model may have been trained on this public dataset."""
    if trained_on is None or dataset not in trained_on.datasets:
        return None
    cohort = next(name for name, member in MEMBERS.items() if member.left_out == dataset)
    return (
        f"The model was trained on {dataset}, so its scores on such nights are too high. "
        f"{ENSEMBLE}-no-{cohort} never saw them."
    )


def unseen_device_warning(trained_on: Provenance | None, device: str | None) -> str | None:
    """Return a warning if a published model meets a headband or an ear device."""
    if device is None or trained_on is None or not trained_on.credit or trained_on.n_recordings:
        return None
    return (
        f"These are the labels of {device}. The published models were not trained on such "
        f"devices, so check their stages, or fine-tune one with {option('init')}."
    )


def cache_folder() -> Path:
    """Return the folder in which downloaded weights are kept."""
    from platformdirs import user_cache_path

    return user_cache_path("hypnotorch", appauthor=False) / ENSEMBLE


def _weights(members: list[PublishedFile]) -> list[dict[str, Tensor]]:
    if folder := os.environ.get("HYPNOTORCH_WEIGHTS"):
        return [_from_folder(Path(folder).expanduser(), member) for member in members]
    found = {member: _from_cache(member) for member in members}
    if missing := [member for member, weights in found.items() if not weights]:
        # Printed and not logged, so that it shows in a notebook too.
        console.print(
            f"Downloading {CREDIT}: {counted(len(missing), 'file')} of 0.75 MB from "
            f"github.com/{REPOSITORY} to {cache_folder()}. This happens once.",
            soft_wrap=True,
        )
        with ThreadPoolExecutor(len(missing)) as pool:
            found |= dict(zip(missing, pool.map(_download, missing), strict=True))
    return list(found.values())


def _from_folder(folder: Path, member: PublishedFile) -> dict[str, Tensor]:
    for path in (folder / member.path, folder / ENSEMBLE / member.path):
        if path.is_file():
            return _unpack(path.read_bytes(), member, str(path))
    raise HypnotorchError(
        f"HYPNOTORCH_WEIGHTS names {folder}, which has no {member.path}. "
        f"Give a copy of github.com/{REPOSITORY}, or unset it to download."
    )


def _cache_path(member: PublishedFile) -> Path:
    return cache_folder() / f"{member.sha256[:16]}.safetensors"


def _from_cache(member: PublishedFile) -> dict[str, Tensor]:
    """Return nothing for a file that is absent or damaged, so that it is fetched again."""
    try:
        with safetensors.safe_open(_cache_path(member), "pt") as file:
            weights = {name: file.get_tensor(name) for name in file.offset_keys()}
            return weights if file.metadata() == _digest(weights) else {}
    except (OSError, safetensors.SafetensorError):
        return {}


def _digest(weights: dict[str, Tensor]) -> dict[str, str]:
    content = b"".join(weights[name].numpy().tobytes() for name in sorted(weights))
    return {"sha256": hashlib.sha256(content).hexdigest()}


def _download(member: PublishedFile) -> dict[str, Tensor]:
    import requests

    url = URL + member.path
    try:
        reply = requests.get(url, timeout=_TIMEOUT)
        reply.raise_for_status()
    except requests.RequestException as error:
        if fault := certificate_error(error):
            raise HypnotorchError(f"{url} could not be downloaded: {fault}.") from error
        cause = "no connection" if error.response is None else error.response.status_code
        raise HypnotorchError(
            f"{url} could not be downloaded ({cause}). Without a network, copy "
            f"github.com/{REPOSITORY} to this machine and set HYPNOTORCH_WEIGHTS to that folder."
        ) from error
    weights = _unpack(reply.content, member, url)
    try:
        with atomic(_cache_path(member)) as scratch:
            scratch.write_bytes(safetensors.torch.save(weights, _digest(weights)))
    except OSError as error:
        log.warning(f"The weights could not be kept in {cache_folder()}: {error.strerror}.")
    return weights


def _unpack(content: bytes, member: PublishedFile, origin: str) -> dict[str, Tensor]:
    if hashlib.sha256(content).hexdigest() != member.sha256:
        raise HypnotorchError(
            f"{origin} is not the published file: its SHA-256 differs, so it is not opened. "
            "Fetch it again, or set HYPNOTORCH_WEIGHTS to a sound copy."
        )
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        file = archive.extractfile("state.torch")
        assert file
        state = torch.load(file, map_location="cpu", weights_only=True)
    return {name.replace("classifier.", "head."): value.clone() for name, value in state.items()}
