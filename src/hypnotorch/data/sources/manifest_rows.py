"""Applying a manifest's rows to the nights that were found."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from hypnotorch.data.sources.manifest import ManifestRow, read_manifest
from hypnotorch.data.sources.pairing import fold_name
from hypnotorch.data.sources.source import Night
from hypnotorch.data.sources.subjects import spelling_key
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.io.recordings import stem

log = logging.getLogger(__name__)


def apply_manifest(
    manifest: Path, nights: list[Night], root_of: Mapping[Path, Path], subjects_only: bool
) -> list[Night]:
    """Return the nights with a manifest's cells. One of subjects or cohorts also chooses them."""
    entries = _with_cohorts(manifest, read_manifest(manifest, subjects_only))
    roots = list(dict.fromkeys(root_of[night.path] for night in nights))
    by_name = defaultdict(list)
    for night in nights:
        for name in _names(night, root_of[night.path], manifest, several=len(roots) > 1):
            by_name[name].append(night)
    listed: dict[Path, Night] = {}
    spellings: dict[tuple[str | None, str], str] = {}

    def find(name: str, cohort: str) -> Night:
        matches = by_name[fold_name(name.removeprefix("./"))]
        if len(matches) > 1:
            matches = [
                n for n in matches if fold_name(n.cohort or "") == fold_name(cohort)
            ] or matches
        if len(matches) != 1:
            cause = "fits several recordings" if matches else "is not a recording"
            start = "that folder" if len(roots) == 1 else "the name of its folder on"
            raise HypnotorchError(
                f"{manifest} lists '{name}', which {cause} in {listing(roots)}. "
                f"Give its path from {start}."
            )
        return matches[0]

    for entry in entries:
        night = find(entry.recording, entry.cohort)
        cohort = entry.cohort or night.cohort
        night = replace(
            night,
            subject=spellings.setdefault((cohort, spelling_key(entry.subject)), entry.subject)
            or night.subject,
            cohort=cohort,
            channels=entry.channels,
            stage_map=entry.stage_map or None,
            lights_off=entry.lights_off or None,
            lights_on=entry.lights_on or None,
            parts=tuple(find(name, entry.cohort).path for name in entry.join),
            covariates=dict(entry.covariates),
        )
        if entry.hypnogram:
            root = root_of[night.path]
            starts = [root] if len(roots) == 1 else [root, root.parent, manifest.parent, Path()]
            start_at = next((s for s in starts if (s / entry.hypnogram).exists()), root)
            night = replace(night, hypnograms=(start_at / entry.hypnogram,))
        if listed.setdefault(night.path, night) != night:
            raise HypnotorchError(f"{manifest} lists '{entry.recording}' twice. Keep one row.")
    parts = {path for night in listed.values() for path in night.parts}
    if twice := parts & listed.keys():
        raise HypnotorchError(f"{manifest} joins {listing(twice)} to a night. Remove its own row.")
    nights = [night for night in nights if night.path not in parts]
    if not any(entry.subject or entry.cohort for entry in entries):
        return [listed.get(night.path, night) for night in nights]
    if unlisted := [night.name for night in nights if night.path not in listed]:
        log.warning(f"Left out, since {manifest} does not list them: {listing(unlisted)}.")
    return [listed[night.path] for night in nights if night.path in listed]


def _names(night: Night, root: Path, manifest: Path, several: bool) -> set[str]:
    """Return what a row may call the night."""
    path = night.path
    inner = path.relative_to(root).as_posix()
    names = [inner, path.absolute().as_posix(), path.name, stem(path), night.name]
    if several:
        names += [path.as_posix(), *(f"{night.cohort}/{name}" for name in (inner, night.name))]
        if path.absolute().is_relative_to(manifest.absolute().parent):
            names.append(path.absolute().relative_to(manifest.absolute().parent).as_posix())
    return set(map(fold_name, names))


def _with_cohorts(manifest: Path, entries: list[ManifestRow]) -> list[ManifestRow]:
    """Spell each cohort one way, and keep a row without one with its subject's other rows."""
    spellings: dict[str, str] = {}
    entries = [
        e._replace(cohort=spellings.setdefault(fold_name(e.cohort), e.cohort)) for e in entries
    ]
    of_subject = {spelling_key(e.subject): e.cohort for e in entries if e.subject and e.cohort}
    entries = [
        e._replace(cohort=e.cohort or of_subject.get(spelling_key(e.subject), "")) for e in entries
    ]
    lacking = [entry.recording for entry in entries if not entry.cohort]
    if 0 < len(lacking) < len(entries):
        log.warning(
            f"{manifest} gives no cohort for {listing(lacking)}, so the folder's name does."
        )
    return entries
