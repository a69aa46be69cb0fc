"""The leads that a recording offers, once references, marks and exclusions are applied."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from hypnotorch.channels import matching, references
from hypnotorch.channels.matching import Derivation, electrodes, electrodes_of
from hypnotorch.channels.measures import (
    STEP_SECONDS,
    LeadMeasures,
    Measurer,
    Terms,
    measure,
    steps_of,
)
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.naming import calling, option
from hypnotorch.recording import Channel, Recording

AUTO, NONE = ("auto",), ("none",)


@dataclass(frozen=True)
class LeadOptions:
    """How the user steers hypnotorch's own choice of channels."""

    reference: tuple[str, ...] = AUTO  # or none, average, or labels, whose mean is the reference
    exclude: tuple[str, ...] = ()
    keep_bad_leads: bool = False  # whether they are marked as bad or found to be
    human: bool = True  # Mastoids and the usual amplitudes mean nothing in an animal.

    def __post_init__(self) -> None:
        words = {"auto", "none", references.AVERAGE} & {name.lower() for name in self.reference}
        if not self.reference or (words and len(self.reference) > 1):
            raise HypnotorchError(
                f"{option('reference')} takes one of auto, none and average, or else labels."
            )
        if words:
            object.__setattr__(self, "reference", tuple(words))

    @property
    def names_reference(self) -> bool:
        """Whether the user asks for a reference of their own."""
        return self.reference not in (AUTO, NONE)

    def check_named_channels(self, names: Iterable[str]) -> None:
        """Refuse what would alter or drop channels that the user has named."""
        if self.names_reference:
            raise HypnotorchError(
                f"{option('reference')} cannot apply, since the channels that you name are "
                "never altered. Name each with its reference instead, like C3-M2 or C3-average."
            )
        if both := [n for n in names if any(_covers(entry, n) for entry in self.exclude)]:
            raise HypnotorchError(
                f"{listing(both)} cannot be both named and excluded. Leave it out of one list."
            )

    def check_exclusions(self, recordings: Iterable[Recording]) -> None:
        """Refuse an exclusion that matches a channel of no recording."""
        unmatched, labels = set(self.exclude), []
        for recording in recordings if unmatched else ():
            labels = [channel.label for channel in recording.channels]
            unmatched = {entry for entry in unmatched if not _matches_any(entry, recording)}
            if not unmatched:
                return
        if unmatched and labels:
            raise HypnotorchError(
                f"{option('exclude')} names {listing(sorted(unmatched))}, which no recording "
                f"has. Choose from {listing(labels, most=30)}."
            )


class Leads:
    """A recording's channels as a model may read them.

    Args:
        measurer: Measures a lead of the recording. Training passes one that keeps its results.
        span: The seconds between which the model reads, and so leads are judged.
    """

    def __init__(
        self,
        recording: Recording,
        options: LeadOptions = LeadOptions(),
        measurer: Measurer = measure,
        span: tuple[float, float] | None = None,
    ) -> None:
        self.recording, self.options = recording, options
        self.steps = steps_of(recording, span)
        self.measure: Callable[[Terms], LeadMeasures] = cache(
            partial(measurer, recording, self.steps)
        )
        self.excluded: dict[int, str] = {}  # the reason, by the channel's index
        for index, channel in enumerate(recording.channels):
            if any(_covers_channel(entry, channel) for entry in options.exclude):
                self.excluded[index] = "excluded"
            elif channel.marked_bad and not options.keep_bad_leads:
                self.excluded[index] = "marked as bad"

    @cached_property
    def referenced(self) -> references.ReferencedLeads:
        """The derivations that `reference` makes of the stored channels."""
        options = self.options
        if options.reference == NONE or (options.reference == AUTO and not options.human):
            return references.ReferencedLeads()
        if options.reference == AUTO:
            return references.against_mastoids(self.recording, self._usable, self.measure)
        reference = None
        if options.reference != (references.AVERAGE,):
            with calling("channels", option("reference")):
                reference = self._reference(options.reference)
            if reference is None:
                labels = listing(matching.unique_labels(self.recording), most=30)
                raise HypnotorchError(
                    f"{self.recording.name} lacks the reference {listing(options.reference)}. "
                    f"Give {option('reference')} one of {labels}."
                )
        return references.against_named(self.recording, self._usable, reference)

    @property
    def has_chosen(self) -> bool:
        """Whether any lead has been offered, so that what is said of the reference matters."""
        return "referenced" in vars(self)

    def offered(self, kind: str) -> list[str]:
        """Return the leads of a kind that may be chosen, the best for staging first."""
        labels = matching.unique_labels(self.recording)
        unused = {labels[index] for index in (*self.excluded, *self.referenced.replaced)}
        stored = [x for x in matching.labels_of_kind(self.recording, kind) if x not in unused]
        derived = [
            derivation.label
            for derivation in self.referenced.derivations
            if derivation.kind == kind
            and not any(_covers(entry, derivation.label) for entry in self.options.exclude)
        ]
        return sorted([*stored, *derived], key=matching.rank) if derived else stored

    def find_offered(self, name: str) -> Derivation | None:
        """Return one of the offered leads, or else whatever `find` makes of the name."""
        own = (d for d in self.referenced.derivations if d.label == name)
        return next(own, None) or self.find(name)

    def find(self, name: str) -> Derivation | None:
        """Match a name to a channel, or derive it, as C3-M2, C3-M1+M2 and C3-average can be."""
        if found := matching.find(self.recording, name):
            return found
        electrode, dash, against = name.rpartition("-")
        index = self._stored(electrode) if dash else None
        if index is None:
            return None
        if against.lower() == references.AVERAGE:
            with calling("reference", name):
                average = references.against_named(self.recording, self._usable, None)
            reference: int | None = average.derivations[0].terms[1][0]
        else:
            reference = self._reference(against.split("+"))
        if reference is None:
            return None
        return references.subtract(self.recording, index, reference)

    def avoids(self, name: str) -> bool:
        """Whether `name` is an electrode that has a reference here, or has an unsound mastoid."""
        lead = self.find(name)
        if lead is None:
            return False
        if len(lead.terms) == 1:
            return lead.terms[0][0] in self.referenced.replaced
        return any(index in self.referenced.unsound for index, _ in lead.terms)

    def measure_lead(self, lead: Derivation) -> LeadMeasures:
        """Measure a lead as it is read, without its mastoid where that has come off."""
        whole = self.measure(lead.terms)
        if not lead.unreferenced:
            return whole
        middles = STEP_SECONDS * (np.arange(len(whole.span)) + 0.5)
        alone = matching.epochs_in(lead.unreferenced, middles)
        parts = zip(self.measure(lead.terms[:1]), whole, strict=True)
        return LeadMeasures(*(np.where(alone, own.T, both.T).T for own, both in parts))

    def reason_against(self, derivation: Derivation) -> str | None:
        """Say why a lead should not be read, like "marked as bad", if it should not."""
        reasons = (self.excluded.get(index) for index, _ in derivation.terms)
        return next(filter(None, reasons), None)

    @property
    def _usable(self) -> list[int]:
        stored = (i for i, channel in enumerate(self.recording.channels) if not channel.mean_of)
        return [index for index in stored if index not in self.excluded]

    def _stored(self, name: str) -> int | None:
        found = matching.find(self.recording, name) if name else None
        if found and not found.derived:
            return found.terms[0][0]
        alike = [
            i for i in self._usable if references.short_name(self.recording.channels[i]) == name
        ]
        return alike[0] if len(alike) == 1 and self._share_a_lead() else None

    def _share_a_lead(self) -> bool:
        """Whether all the EEG is against one lead, so that C3 can mean the channel C3-Cz."""
        eeg = matching.labels_of_kind(self.recording, "eeg")
        return len({electrodes(label)[1:] for label in eeg}) == 1

    def _reference(self, names: Sequence[str]) -> int | None:
        found = [self._stored(name) for name in names]
        members = [index for index in found if index is not None]
        if len(members) < len(names):
            return None
        if len(members) == 1:
            return members[0]
        label = "+".join(references.short_name(self.recording.channels[i]) for i in members)
        return self.recording.add_mean(label, members)


def _covers(entry: str, label: str) -> bool:
    """Whether an exclusion applies to a label: F3 does to F3-M2, and so does M2."""
    wanted, own = electrodes(entry), electrodes(label)
    return wanted == own or (len(wanted) == 1 and wanted[0] in own and not wanted[0].isdigit())


def _covers_channel(entry: str, channel: Channel) -> bool:
    return _covers(entry, channel.label) or _covers(entry, " ".join(electrodes_of(channel)))


def _matches_any(entry: str, recording: Recording) -> bool:
    if any(_covers_channel(entry, channel) for channel in recording.channels):
        return True
    return matching.find(recording, entry) is not None
