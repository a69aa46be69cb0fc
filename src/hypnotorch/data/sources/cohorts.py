"""Naming the cohorts of a run, and keeping their subjects and nights apart."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from hypnotorch.data.sources.source import Night, path_parts, sleep_edf_subject
from hypnotorch.data.sources.subjects import named_subject
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.io.hypnograms.stage_names import parse_stage_map
from hypnotorch.naming import option

log = logging.getLogger(__name__)

_SLEEP_EDF_MARGIN_MINUTES = 30


def name_roots(roots: Sequence[Path]) -> dict[Path, str]:
    """Name each folder after itself, and as many of its parents as tell it from the others."""
    for one, other in combinations(roots, 2):
        if one.resolve().is_relative_to(other.resolve()) or other.resolve().is_relative_to(
            one.resolve()
        ):
            raise HypnotorchError(
                f"{option('root')} lists {one} and {other}, so some nights would count twice. "
                "Give folders that do not overlap."
            )
    parts = {root: path_parts(root) for root in roots}

    def ending(root: Path, depth: int) -> str:
        return "/".join(parts[root][-depth:])

    names = {}
    for root in roots:
        depth = 1
        while depth < len(parts[root]) - 1 and any(
            ending(root, depth).casefold() == ending(other, depth).casefold()
            for other in roots
            if other != root
        ):
            depth += 1
        names[root] = ending(root, depth)
    return names


def share_stage_maps(nights: list[Night]) -> list[Night]:
    """Give a cohort's one stage map to those of its nights that have none."""
    shared = {}
    for cohort in dict.fromkeys(night.cohort for night in nights):
        own = [night for night in nights if night.cohort == cohort]
        maps = {
            frozenset(parse_stage_map(night.stage_map).items()): night.stage_map
            for night in own
            if night.stage_map
        }
        lacking = listing((night.name for night in own if not night.stage_map), most=3)
        if not maps or all(night.stage_map for night in own):
            continue
        if len(maps) == 1:
            (shared[cohort],) = maps.values()
            log.info(f"The stage map of {cohort}, {shared[cohort]}, also serves {lacking}.")
        else:
            log.warning(f"{cohort} has several stage maps, so none of them serves {lacking}.")
    return [replace(n, stage_map=n.stage_map or shared.get(n.cohort)) for n in nights]


def prefix_cohorts(nights: list[Night], one_folder: bool) -> list[Night]:
    """Put its cohort before each name, if there are several cohorts."""
    if len({night.cohort for night in nights}) == 1:
        return [replace(night, cohort=None) for night in nights]
    real = {night.path: subject for night in nights if (subject := _real_sleep_edf(night))}
    # A subject of Sleep-EDF is the same person in every copy, whatever a manifest calls them.
    public = {(n.cohort, n.subject): real[n.path] for n in nights if n.path in real}
    others = [night for night in nights if (night.cohort, night.subject) not in public]
    _tell_of_namesakes(others, one_folder)
    uses = Counter((night.cohort, night.name) for night in nights)
    return [
        replace(
            night,
            name=f"{night.cohort}/{night.name}"
            if uses[night.cohort, night.name] == 1
            else f"{night.cohort}/{night.path.as_posix().lstrip('./')}",
            subject=public.get((night.cohort, night.subject), f"{night.cohort}/{night.subject}"),
            wake_margin_minutes=_SLEEP_EDF_MARGIN_MINUTES if night.path in real else None,
        )
        for night in nights
    ]


def _real_sleep_edf(night: Night) -> str | None:
    subject = sleep_edf_subject(night.path.name)
    return subject if subject and named_subject(night.path) == subject else None


def _tell_of_namesakes(nights: list[Night], one_folder: bool) -> None:
    cohorts = defaultdict(set)
    for night in nights:
        cohorts[night.subject].add(night.cohort)
    if shared := [subject for subject, found in cohorts.items() if len(found) > 1]:
        # Two labs may well both have a sub-01, but in one folder it is probably one person.
        log.log(
            logging.WARNING if one_folder else logging.INFO,
            f"Several cohorts use the same {counted(len(shared), 'subject name')}, like "
            f"{shared[0]}. These are taken to be different people. A person's nights belong in "
            "one cohort, or they can leak across the split.",
        )
