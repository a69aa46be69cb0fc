"""Several sources as the cohorts of one run."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pydantic import Field, PrivateAttr
from typing_extensions import override

from hypnotorch.data.options import DataOptions
from hypnotorch.data.sources.source import Night, Source, match_subjects, sleep_edf_subject
from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import Stages
from hypnotorch.naming import option

# The keys that a cohort may have for itself. All cohorts of a run share the others.
OWN_KEYS = ("name", "subjects", "channels", "wake_margin_minutes")


@dataclass(frozen=True)
class Member:
    """One cohort among several, with the choices that its own file makes."""

    name: str
    source: Source
    options: DataOptions


class Joined(Source):
    """The nights of several sources. Each name and subject begins with its cohort."""

    members: list[Member] = Field(default_factory=list)

    _found: dict[str, tuple[str, Night]] = PrivateAttr(default_factory=dict)  # by the new name
    _sources: dict[str, Source] = PrivateAttr(default_factory=dict)

    def check_shared_keys(self, run: DataOptions) -> None:
        """Refuse a cohort that needs other epochs, stages or other keys than the run has."""
        for member in self.members:
            for key in sorted(member.options.model_fields_set - set(OWN_KEYS)):
                if (own := getattr(member.options, key)) != getattr(run, key):
                    value: Any = ... if hasattr(own, "model_dump") else own
                    raise HypnotorchError(
                        f"{member.name} needs {option(key, value)}, which all cohorts of a run "
                        "share. Give it for the run, or leave that cohort out."
                    )

    @override
    def find(self) -> list[Night]:
        ((name, count),) = Counter(member.name for member in self.members).most_common(1)
        if count > 1:
            raise HypnotorchError(f"Two of the cohorts are called {name}. Give each once.")
        nights = []
        for member in self.members:
            source = member.source.model_copy(update={"cache_dir": self.cache_dir})
            self._sources[member.name], found = source, source.find()
            known, wanted = sorted({night.subject for night in found}), member.options.subjects
            chosen = set(match_subjects(wanted or [], known, option("subjects")) or known)
            for night in found:
                if night.subject in chosen:
                    nights.append(self._renamed(night, member))
                    self._found[nights[-1].name] = member.name, night
        return nights

    @override
    def fetch(self, nights: list[Night]) -> list[Night]:
        return [
            self._renamed(night, member)
            for member, places in self._by_member(nights)
            for night in self._sources[member.name].fetch(
                [self._found[nights[place].name][1] for place in places]
            )
        ]

    @override
    def citations(self) -> list[str]:
        return list(dict.fromkeys(x for one in self.members for x in one.source.citations()))

    @override
    def compare_with_published(
        self, stored: Sequence[tuple[Night, Stages]], whole_nights: bool
    ) -> list[str]:
        return [
            warning
            for member, places in self._by_member([night for night, _ in stored])
            if member.options.subjects is None
            for warning in member.source.compare_with_published(
                [stored[place] for place in places],
                whole_nights and member.options.wake_margin_minutes is None,
            )
        ]

    def _by_member(self, nights: list[Night]) -> Iterator[tuple[Member, list[int]]]:
        for member in self.members:
            if own := [i for i, n in enumerate(nights) if self._found[n.name][0] == member.name]:
                yield member, own

    def _renamed(self, night: Night, member: Member) -> Night:
        # Two views of one dataset, like a PSG and a headband, have the same people.
        dataset = member.source.public_dataset()
        alike = (one for one in self.members if dataset and one.source.public_dataset() == dataset)
        is_public = night.subject == sleep_edf_subject(night.path.name)
        margin, own = night.wake_margin_minutes, member.options
        return replace(
            night,
            name=f"{member.name}/{night.name}",
            subject=night.subject if is_public else f"{next(alike, member).name}/{night.subject}",
            cohort=f"{member.name}/{night.cohort}" if night.cohort else member.name,
            channels=night.channels or tuple(slot[0] for slot in own.slots),
            wake_margin_minutes=own.wake_margin_minutes if margin is None else margin,
        )
