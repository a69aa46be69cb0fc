"""The user's own recordings."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hypnotorch.data.sources.manifest import read_manifest
from hypnotorch.data.sources.source import Night, Source, sleep_edf_subject
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.io.hypnograms import is_prediction
from hypnotorch.io.recordings import EDF_SUFFIXES, is_recording, open_recording, stem, walk

log = logging.getLogger(__name__)

_HYPNOGRAM_SUFFIXES = (*EDF_SUFFIXES, ".xml", ".txt", ".csv", ".tsv", ".xlsx", ".json", ".hyp")
_ENDINGS = re.compile(
    r"(?:[-_. ]+(?:(?<!acq-)psg|eeg|raw|edf|rec|hypno(?:gram)?|hyp"
    r"|(?:sleep[-_ ]?)?(?:scoring|stages?|profile)|staging|scores?|labels?"
    r"|annotations?|annot|events|nsrr|profusion|30s))+$",
    re.IGNORECASE,
)


class Folder(Source):
    """Every recording under `root`, each with the hypnogram of the same name."""

    manifest: Path | None = None  # None: root/manifest.csv (or .tsv, .xlsx), if it is there

    def find(self) -> list[Night]:
        if self.root is None or not self.root.is_dir():
            cause = f"{self.root} is not a folder" if self.root else "data=folder needs a folder"
            raise HypnotorchError(
                f"{cause}. Give the one with your recordings as data.root=FOLDER."
            )
        files = walk(self.root)
        if (self.root / "dataset_description.json").exists():  # BIDS keeps copies in these.
            copies = ("derivatives", "sourcedata")
            files = [path for path in files if path.relative_to(self.root).parts[0] not in copies]
        recordings = [path for path in files if is_recording(path)]
        if not recordings:
            raise HypnotorchError(
                f"{self.root} holds no recordings (EDF, BDF, FIF, BrainVision or EEGLAB). "
                "Check data.root."
            )
        hypnograms = _pair(recordings, sorted(set(files) - set(recordings)))
        names = _distinct_names(recordings, self.root)
        nights = [Night(names[p], _named_subject(p) or "", p, hypnograms[p]) for p in recordings]
        manifests = [p for p in files if p.parent == self.root and p.stem.lower() == "manifest"]
        if manifest := self.manifest or next(iter(manifests), None):
            return _apply_manifest(manifest, self.root, nights)
        if unnamed := [night for night in nights if not night.subject]:
            log.info(
                f"Each of {counted(len(unnamed), 'file')} is taken to be a subject of its own. "
                "If anyone has several nights, give data.manifest, or they may leak across splits."
            )
        return [replace(night, subject=night.subject or night.name) for night in nights]


def _base(path: Path) -> str:
    return _ENDINGS.sub("", stem(path)) or stem(path)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()


def _pairing_key(path: Path) -> str:
    # A Sleep-EDF hypnogram's name differs from its recording's in the eighth character.
    return _folded(path.name[:6] if sleep_edf_subject(_base(path)) else _base(path))


def _pair(recordings: list[Path], others: list[Path]) -> dict[Path, tuple[Path, ...]]:
    """Pair within a folder, and across folders where the name is unique."""
    candidates = defaultdict(list)
    for path in others:
        sidecar = path.suffix == ".json" and not path.read_bytes()[:16].count(b"[")
        if path.suffix.lower() in _HYPNOGRAM_SUFFIXES and not sidecar and not is_prediction(path):
            candidates[_pairing_key(path)].append(path)
    uses = Counter(map(_pairing_key, recordings))
    paired = {}
    for recording in recordings:
        key = _pairing_key(recording)
        beside = [path for path in candidates[key] if path.parent == recording.parent]
        paired[recording] = tuple(beside or (candidates[key] if uses[key] == 1 else ()))
    apart = [(r, found[0]) for r, found in paired.items() if found and found[0].parent != r.parent]
    if apart:
        log.info(
            f"{counted(len(apart), 'recording')} paired across folders, "
            f"like {apart[0][0]} with {apart[0][1]}."
        )
    return paired


def _distinct_names(recordings: list[Path], root: Path) -> dict[Path, str]:
    uses = Counter(map(_base, recordings))
    return {
        path: _base(path) if uses[_base(path)] == 1 else path.relative_to(root).as_posix()
        for path in recordings
    }


def _named_subject(path: Path) -> str | None:
    if subject := sleep_edf_subject(path.name):
        with suppress(HypnotorchError):  # A damaged file is reported when it is read.
            if open_recording(path).simulated:
                return "SIM" + subject[2:]
        return subject
    bids = re.match(r"sub-[^\W_]+", path.name)
    return bids[0] if bids else None


def _apply_manifest(manifest: Path, root: Path, nights: list[Night]) -> list[Night]:
    by_name = defaultdict(list)
    for night in nights:
        path = night.path
        names = (
            path.relative_to(root).as_posix(),
            path.absolute(),
            path.name,
            stem(path),
            night.name,
        )
        for name in {_folded(str(name)) for name in names}:
            by_name[name].append(night)
    listed: dict[Path, Night] = {}
    for entry in read_manifest(manifest):
        matches = by_name[_folded(entry.recording.removeprefix("./"))]
        if len(matches) != 1:
            cause = "fits several recordings" if matches else "is not a recording"
            raise HypnotorchError(
                f"{manifest} lists '{entry.recording}', which {cause} in {root}. "
                "Give its path from that folder."
            )
        hypnograms = (root / entry.hypnogram,) if entry.hypnogram else matches[0].hypnograms
        night = replace(matches[0], subject=entry.subject, hypnograms=hypnograms)
        if listed.setdefault(night.path, night) != night:
            raise HypnotorchError(f"{manifest} lists '{entry.recording}' twice. Keep one row.")
    if unlisted := [night.name for night in nights if night.path not in listed]:
        log.warning(f"Left out, since {manifest} does not list them: {listing(unlisted)}.")
    return [listed[night.path] for night in nights if night.path in listed]
