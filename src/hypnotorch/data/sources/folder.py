"""The user's own recordings."""

import logging
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

from pydantic import PrivateAttr
from typing_extensions import override

from hypnotorch.data.sources import cohorts, pairing, subjects
from hypnotorch.data.sources.manifest_rows import apply_manifest
from hypnotorch.data.sources.source import Night, Source
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.io.recordings import FORMATS, SampleOptions, find_recordings, walk
from hypnotorch.naming import option

log = logging.getLogger(__name__)


class Folder(Source):
    """Every recording under `root`, each with the hypnogram of the same name."""

    takes_several_roots = True

    root: Path | list[Path] | None = None  # type: ignore[assignment]  # a list: one for each cohort
    manifest: Path | None = None  # None: each root's manifest.csv (or .tsv, .xlsx), if it is there
    join_nights: bool = True
    sfreq: float | None = None
    unit: str | None = None

    _unpaired: list[Path] | None = PrivateAttr(None)

    @override
    def find(self) -> list[Night]:
        nights: list[Night] = []
        root_of: dict[Path, Path] = {}
        spare: set[Path] = set()
        for root, cohort in cohorts.name_roots(self._roots()).items():
            files = _files(root)
            found = self._nights(root, cohort, files)
            root_of |= {night.path: root for night in found}
            own = [p for p in files if p.parent == root and p.stem.lower() == "manifest"]
            spare |= set(files) - set(own) - _paths(found)
            if own and not self.manifest:
                found = apply_manifest(own[0], found, root_of, self._pairs_as_release_0_1)
            elif own and self.manifest and own[0].resolve() != self.manifest.resolve():
                log.info(f"{self.manifest} is read in place of {own[0]}.")
            nights += found
        if self.manifest:
            nights = apply_manifest(self.manifest, nights, root_of, self._pairs_as_release_0_1)
        self._unpaired = sorted(spare - _paths(nights) - {self.manifest})
        self._samples.check_applies([night.path for night in nights])
        nights = [replace(night, sfreq=self.sfreq, unit=self.unit) for night in nights]
        nights = self._with_subjects(nights, root_of)
        return cohorts.prefix_cohorts(cohorts.share_stage_maps(nights), len(self._roots()) == 1)

    @override
    def explain_unpaired(self) -> str:
        if self._unpaired is None:
            self.find()
        if not (found := pairing.find_files_with_stages(self._unpaired or [])):
            return ""
        shown = listing([*found[:3], "others"] if len(found) > 3 else found)
        text = f"There are stages in {shown}, which no recording's name matches."
        if self._pairs_as_release_0_1:
            text += f" More kinds of file pair without {option('join_nights', False)}."
        return text

    @property
    def _pairs_as_release_0_1(self) -> bool:
        """Whether to find just the nights and subjects that a run from before joining had."""
        return not self.join_nights and len(self._roots()) == 1

    @property
    def _samples(self) -> SampleOptions:
        return SampleOptions(self.sfreq, self.unit)

    def _roots(self) -> list[Path]:
        roots = [self.root] if isinstance(self.root, Path) else self.root or []
        missing = [root for root in roots if not root.is_dir()]
        if missing or not roots:
            cause = f"{missing[0]} is not a folder" if missing else "A folder is needed"
            raise HypnotorchError(
                f"{cause}. Give the one with your recordings as {option('root', 'FOLDER')}."
            )
        return roots

    def _nights(self, root: Path, cohort: str, files: list[Path]) -> list[Night]:
        recordings = find_recordings(files, self._samples)
        if not recordings:
            raise HypnotorchError(
                f"{root} holds no recordings ({FORMATS}). "
                f"Check {option('root')}, and for arrays give {option('sfreq')}."
            )
        others = sorted(set(files) - set(recordings))
        hypnograms = pairing.pair(recordings, others, rarer_forms=not self._pairs_as_release_0_1)
        names = _distinct_names(recordings, root)
        return [
            Night(names[path], subjects.named_subject(path) or "", path, hypnograms[path], cohort)
            for path in recordings
        ]

    def _with_subjects(self, nights: list[Night], root_of: dict[Path, Path]) -> list[Night]:
        """Give a subject to the nights that neither a manifest nor a known layout gave one."""
        unnamed: dict[tuple[Path, str | None], list[Path]] = defaultdict(list)
        for night in nights:
            if not night.subject:
                root = root_of[night.path]
                unnamed[root, night.cohort].append(night.path.relative_to(root))
        joined: dict[Path, str] = {}
        for (root, _), paths in unnamed.items():
            if self.join_nights and (people := subjects.join_nights(paths)):
                joined |= {root / path: person for path, person in people.items()}
                _tell_of_joining(people, root)
        alone = [night.name for night in nights if not (night.subject or night.path in joined)]
        if alike := subjects.look_like_one_person(alone):
            log.warning(
                f"Files like {listing(alike[0])} count as different people. If they are nights of "
                "one person, they can leak across the split and raise the scores. Give each "
                f"file's subject in {option('manifest')}."
            )
        elif alone:
            log.info(
                f"Each of {counted(len(alone), 'file')} is taken to be a subject of its own. "
                f"If anyone has several nights, give {option('manifest')}, or they may leak across "
                "splits."
            )
        return [replace(n, subject=n.subject or joined.get(n.path, n.name)) for n in nights]


def _files(root: Path) -> list[Path]:
    files = walk(root)
    if (root / "dataset_description.json").exists():  # BIDS keeps copies in these.
        copies = ("derivatives", "sourcedata")
        files = [path for path in files if path.relative_to(root).parts[0] not in copies]
    return files


def _paths(nights: list[Night]) -> set[Path]:
    return {path for night in nights for path in (night.path, *night.parts, *night.hypnograms)}


def _distinct_names(recordings: list[Path], root: Path) -> dict[Path, str]:
    names = {path: pairing.base_name(path) for path in recordings}
    uses = Counter(names.values())
    return {
        path: name if uses[name] == 1 else path.relative_to(root).as_posix()
        for path, name in names.items()
    }


def _tell_of_joining(people: dict[Path, str], root: Path) -> None:
    counts = Counter(people.values())
    example = counts.most_common(1)[0][0]
    own = listing((path.as_posix() for path in people if people[path] == example), most=3)
    log.info(
        f"By their names, {counted(len(people), 'night')} in {root} are joined into "
        f"{counted(len(counts), 'subject')}: {own} are {example}. "
        f"If that is wrong, give {option('manifest')} or {option('join_nights', False)}."
    )
