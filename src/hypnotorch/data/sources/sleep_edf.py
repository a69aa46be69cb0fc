"""Sleep-EDF Expanded 1.0.0, from a copy that the user has or from PhysioNet."""

import logging
import os
import stat
from collections import defaultdict
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Literal

from typing_extensions import override

from hypnotorch.data.sources import download
from hypnotorch.data.sources.source import Night, Source, sleep_edf_subject
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.io.recordings import walk
from hypnotorch.io.recordings.datasets import SLEEP_EDF
from hypnotorch.naming import option
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)

DEFAULT_ROOT = Path("data/sleep-edf")
_STUDIES = {"SC": "cassette", "ST": "telemetry"}  # by how their files' names begin
_MEGABYTES_A_NIGHT = {"SC": 50, "ST": 25}


def checksums() -> dict[str, str]:
    """Return the SHA-1 of every file, from the list that MNE ships."""
    listed = resources.files("mne") / "datasets" / "sleep_physionet" / "SHA1SUMS"
    return {name: sha1 for sha1, name in map(str.split, listed.read_text().splitlines())}


class SleepEdf(Source):
    """The cassette or telemetry study of Sleep-EDF."""

    known_channels = ("EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal", "EMG submental")
    dataset = SLEEP_EDF

    study: Literal["cassette", "telemetry", "both"]
    mirror: str | list[str]  # tried in this order
    verify: bool = True

    @override
    def find(self) -> list[Night]:
        prefix = tuple(key for key, study in _STUDIES.items() if self.study in (study, "both"))
        names = sorted(name for name in checksums() if name.startswith(prefix))
        hypnograms = {name[:6]: name for name in names if "Hypnogram" in name}
        return [
            Night(
                name[:8], sleep_edf_subject(name) or "", Path(name), (Path(hypnograms[name[:6]]),)
            )
            for name in names
            if "PSG" in name
        ]

    @override
    def fetch(self, nights: list[Night]) -> list[Night]:
        names = [path.name for night in nights for path in (night.path, *night.hypnograms)]
        paths, damaged = self._local_copies(names)
        if missing := [name for name in names if name not in paths]:
            paths |= self._download(missing, damaged)
        return [
            replace(
                night, path=paths[night.path.name], hypnograms=(paths[night.hypnograms[0].name],)
            )
            for night in nights
        ]

    def _local_copies(self, names: list[str]) -> tuple[dict[str, Path], list[Path]]:
        copies = defaultdict(list)
        for folder in [self.root, DEFAULT_ROOT] if self.root else [DEFAULT_ROOT, *_mne_folders()]:
            for path in walk(folder):
                copies[path.name].append(path)
        sums, found, damaged = checksums(), {}, []
        with progress_bar() as bar:
            for name in bar.track(names, description="Checking Sleep-EDF"):
                for path in copies[name]:
                    if not self.verify or download.is_intact(path, sums[name], self.cache_dir):
                        found[name] = path
                        break
                else:
                    damaged += copies[name]
        return found, damaged

    def _download(self, names: list[str], damaged: list[Path]) -> dict[str, Path]:
        # Never write over a file of the user's, even a damaged one.
        folder = self.root if self.root and not damaged and _writable(self.root) else DEFAULT_ROOT
        if damaged:
            log.warning(
                f"{listing(damaged, most=3)}: the checksum is not PhysioNet's. "
                f"To use such files as they are, set {option('verify', False)}."
            )
        sizes = {name: _MEGABYTES_A_NIGHT[name[:2]] if "PSG" in name else 0 for name in names}
        megabytes = sum(sizes.values())
        size = f"{megabytes / 1000:.1f} GB" if megabytes >= 1000 else f"{max(megabytes, 1)} MB"
        amount = f"{counted(len(names), 'Sleep-EDF file')} (about {size})"
        mirrors = self._mirrors()
        if not (reached := download.reachable(mirrors)):
            raise HypnotorchError(
                f"{self.root or DEFAULT_ROOT} lacks {amount}, and {listing(mirrors)} cannot be "
                f"reached. Point to a copy with {option('root', 'FOLDER')}, or try simulated "
                f"nights with {option('experiment', 'demo')}."
            )
        if reached[0] != mirrors[0]:
            log.warning(f"{mirrors[0]} cannot be reached, and the next mirror may be much slower.")
        log.info(f"Downloading {amount} from {reached[0]} to {folder}.")
        sums = checksums()
        files = [
            download.RemoteFile(
                f"sleep-{_STUDIES[name[:2]]}/{name}", sums[name], sizes[name] * 10**6
            )
            for name in names
        ]
        download.download(reached, files, folder)
        return {name: folder / file.name for name, file in zip(names, files, strict=True)}

    def _mirrors(self) -> list[str]:
        mirrors = [self.mirror] if isinstance(self.mirror, str) else self.mirror
        if not mirrors or not all(m.lower().startswith(("http://", "https://")) for m in mirrors):
            raise HypnotorchError(
                f"{option('mirror')} is {self.mirror!r}. Give an http(s) URL or a list of them, "
                f"or point to a copy with {option('root', 'FOLDER')}."
            )
        return list(dict.fromkeys(mirrors))


def _mne_folders() -> list[Path]:
    import mne

    homes = [mne.get_config(key) for key in ("PHYSIONET_SLEEP_PATH", "MNE_DATA")]
    return [
        Path(home, "physionet-sleep-data") for home in (*homes, Path.home() / "mne_data") if home
    ]


def _writable(folder: Path) -> bool:
    if not folder.exists():
        return _writable(folder.absolute().parent)
    return (
        folder.is_dir()
        and os.access(folder, os.W_OK)
        and bool(folder.stat().st_mode & stat.S_IWUSR)
    )
