"""Several sources as the cohorts of one run."""

from collections import Counter
from dataclasses import dataclass, replace

from pydantic import PrivateAttr
from typing_extensions import override

from hypnotorch.data.sources.source import (
    Night,
    Source,
    SubjectRef,
    match_subjects,
    sleep_edf_subject,
)
from hypnotorch.errors import HypnotorchError
from hypnotorch.naming import option


@dataclass(frozen=True)
class Member:
    """One cohort among several, with the choices that its own file makes."""

    name: str
    source: Source
    subjects: list[SubjectRef] | None = None
    wake_margin_minutes: float | None = None


class Joined(Source):
    """The nights of several sources. Each name and subject begins with its cohort."""

    members: list[Member]

    _found: dict[str, tuple[int, Night]] = PrivateAttr(default_factory=dict)  # by the new name

    @override
    def find(self) -> list[Night]:
        ((name, count),) = Counter(member.name for member in self.members).most_common(1)
        if count > 1:
            raise HypnotorchError(f"Two of the cohorts are called {name}. Give each once.")
        nights = []
        for number, member in enumerate(self.members):
            found = member.source.find()
            known = sorted({night.subject for night in found})
            chosen = set(match_subjects(member.subjects or [], known, option("subjects")) or known)
            for night in found:
                if night.subject in chosen:
                    nights.append(_renamed(night, member))
                    self._found[nights[-1].name] = number, night
        return nights

    @override
    def fetch(self, nights: list[Night]) -> list[Night]:
        fetched = []
        for number, member in enumerate(self.members):
            own = [one for owner, one in (self._found[n.name] for n in nights) if owner == number]
            source = member.source.model_copy(update={"cache_dir": self.cache_dir})
            fetched += [_renamed(night, member) for night in (source.fetch(own) if own else [])]
        return fetched


def _renamed(night: Night, member: Member) -> Night:
    # A subject of Sleep-EDF is the same person in every copy.
    is_public = night.subject == sleep_edf_subject(night.path.name)
    margin = night.wake_margin_minutes
    return replace(
        night,
        name=f"{member.name}/{night.name}",
        subject=night.subject if is_public else f"{member.name}/{night.subject}",
        cohort=f"{member.name}/{night.cohort}" if night.cohort else member.name,
        wake_margin_minutes=member.wake_margin_minutes if margin is None else margin,
    )
