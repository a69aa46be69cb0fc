"""Sleep-EDF Expanded 1.0.0, from a copy that the user has or from PhysioNet."""

from collections import defaultdict
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Literal

from typing_extensions import override

from hypnotorch.data.sources import download
from hypnotorch.data.sources.source import Night, Source, sleep_edf_subject
from hypnotorch.io.recordings import walk
from hypnotorch.io.recordings.datasets import SLEEP_EDF
from hypnotorch.terminal import progress_bar

DEFAULT_ROOT = Path("data/sleep-edf")
CITE, LICENCE = "Kemp et al. 2000 and Goldberger et al. 2000", "ODC-By 1.0"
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
    def citations(self) -> list[str]:
        return [f"{SLEEP_EDF}: {CITE} ({LICENCE})"]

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
        folder, sums = download.target_folder(self.root, DEFAULT_ROOT, damaged), checksums()
        files = [
            download.RemoteFile(
                f"sleep-{_STUDIES[name[:2]]}/{name}",
                sums[name],
                _MEGABYTES_A_NIGHT[name[:2]] * 10**6 if "PSG" in name else 1000,
            )
            for name in names
        ]
        download.fetch_missing(self.mirror, files, folder, SLEEP_EDF)
        return {name: folder / file.name for name, file in zip(names, files, strict=True)}


def _mne_folders() -> list[Path]:
    import mne

    homes = [mne.get_config(key) for key in ("PHYSIONET_SLEEP_PATH", "MNE_DATA")]
    return [
        Path(home, "physionet-sleep-data") for home in (*homes, Path.home() / "mne_data") if home
    ]
