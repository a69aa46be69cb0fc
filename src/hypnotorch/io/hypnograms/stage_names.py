"""The options that settle an unclear hypnogram, and what its labels mean under them."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import STAGE_SETS, STAGES, USUAL_EPOCH_SECONDS, StageSet
from hypnotorch.io.hypnograms.vocabulary import (
    COARSE,
    FINE_NREM,
    INITIALS,
    described_stage,
    finest_set,
    integer_code,
    named_stage,
    stage_code,
)
from hypnotorch.io.tables import normalise_name
from hypnotorch.naming import option
from hypnotorch.notes import Note

IGNORE = "ignore"  # where a stage map sends a label that is no stage
_MOST_LISTED = 20
_ENTRY = re.compile(r"[^,;\r\n]+")


class UnclearStagesError(HypnotorchError):
    """The file holds stages, but an option must say how to read them."""


class EpochLengthError(UnclearStagesError):
    """The file's epochs have another length than was expected."""

    def __init__(self, message: str, length: float | None = None) -> None:
        super().__init__(message)
        self.length = length  # None if the file does not show it


class SeveralScoringsError(UnclearStagesError):
    """The file holds the stages of several scorers."""

    def __init__(self, message: str, choices: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.choices = choices  # what `stage_column` can be


class UnclearCodesError(UnclearStagesError):
    """The file's stages are numbers that nothing explains."""

    def __init__(self, message: str, codes: Iterable[int]) -> None:
        super().__init__(message)
        self.codes = frozenset(codes)


class NoStagesError(HypnotorchError):
    """The file is readable, but holds no sleep stages."""


@dataclass(frozen=True)
class HypnogramOptions:
    """The options that settle an unclear hypnogram."""

    stage_column: str | None = None
    stage_map: Mapping[str, str] = field(default_factory=dict)
    epoch_seconds: float | None = None  # in the file, as the user gives it
    offset: float | None = None  # seconds from the recording's start to the hypnogram's
    stages: int = 5  # the stage set that the codes index
    grid_seconds: float = USUAL_EPOCH_SECONDS  # the length of the epochs that come out
    assumed_seconds: float = USUAL_EPOCH_SECONDS  # in the file, unless the user gives it
    keep_model_rows: bool = False  # of a reviewed file, which are no labels
    human: bool = True
    neighbours_codes: frozenset[int] = frozenset()  # of its folder, which is read in one way

    def __post_init__(self) -> None:
        if self.stages not in STAGE_SETS:
            raise HypnotorchError(f"{option('stages')} must be 5, 4, 3 or 2.")
        for label, target in self.stage_map.items():
            name = _target(target)
            sends = f"{option('stage_map')} sends {label} to '{target}'"
            if name is None:
                raise HypnotorchError(f"{sends}. After each =, write {self.choices}.")
            if name != IGNORE and stage_code(name, self.stage_set) is None:
                raise HypnotorchError(
                    f"{sends}, which is not among {self.stages} stages. "
                    f"Use {option('stages', len(finest_set(name)))}."
                )
        if self.epoch_seconds is not None and not 0 < self.epoch_seconds <= 300:
            raise HypnotorchError(
                f"{option('hypnogram_epoch_seconds')} must lie between 0 and 300."
            )
        if self.offset is not None and not abs(self.offset) < 1e9:
            raise HypnotorchError(f"{option('hypnogram_offset')} must be a number of seconds.")

    @property
    def stage_set(self) -> StageSet:
        """The stages that the file is read as."""
        return STAGE_SETS[self.stages]

    @property
    def file_seconds(self) -> float:
        """The length that the file's epochs are taken to have."""
        return self.epoch_seconds or self.assumed_seconds

    @property
    def choices(self) -> str:
        """What a stage map may send a label to, as a phrase."""
        return f"{', '.join(self.stage_set.names)} or ? (unscored)"

    @cached_property
    def _entries(self) -> dict[int | str, str]:
        return {_key(label): label for label in self.stage_map}

    def entry_for(self, label: str) -> str | None:
        """Return the key of the stage map that spells `label`."""
        return self._entries.get(_key(label)) if self.stage_map else None

    def map_template(self, labels: Iterable[str]) -> str:
        """Spell the stage map so far, and `labels` with their meanings left blank."""
        given = [f"{label}={target}" for label, target in self.stage_map.items()]
        keys = [" ".join(re.sub(r"""[,;'"\\$]""", " ", label).split()) for label in labels]
        blank = [f"{key}=" for key in dict.fromkeys(keys)]
        return option("stage_map", ",".join([*given, *blank[:_MOST_LISTED]]))


DEFAULTS = HypnogramOptions()


def parse_stage_map(text: str) -> dict[str, str]:
    """Parse "0=W,1=R,2=N1"."""
    pairs = [re.split(r"[=:](?=[^=:]*$)", pair) for pair in _ENTRY.findall(text) if pair.strip()]
    if any(len(pair) != 2 for pair in pairs):
        raise HypnotorchError(f"'{text}' is no stage map. Write it as LABEL=STAGE,LABEL=STAGE.")
    return {label.strip(): name.strip() for label, name in pairs}


def _key(label: str) -> int | str:
    code = integer_code(label)
    return (normalise_name(label) or label) if code is None else code


def _target(text: str) -> str | None:
    return IGNORE if normalise_name(text) == IGNORE else named_stage(text)


def is_stage(label: str, options: HypnogramOptions) -> bool:
    """Whether a label is a scored stage by its name or by the stage map, whatever the file."""
    entry = options.entry_for(label)
    name = named_stage(label) if entry is None else _target(options.stage_map[entry])
    return name not in (None, "?", IGNORE)


@dataclass
class LabelMeanings:
    """What the labels of one file mean."""

    file: str
    options: HypnogramOptions
    names: dict[str, str] = field(default_factory=dict)  # our name for each label that has one
    lit: set[str] = field(default_factory=set)  # labels of epochs with the lights on
    notes: list[str] = field(default_factory=list)
    unused: tuple[str, ...] = ()

    def codes(self, labels: Iterable[str]) -> dict[str, int]:
        """Return the code of each of these known labels, or say which stage set they need."""
        found = {label: stage_code(self.names[label], self.options.stage_set) for label in labels}
        coarse = [label for label, code in found.items() if code is None]
        if not coarse:
            return {label: code for label, code in found.items() if code is not None}
        needed = min((finest_set(self.names[label]) for label in coarse), key=len)
        message = (
            f"{self.file} has {_quoted(coarse)}, which {self.options.stages} stages cannot hold. "
            f"Read it as {listing(needed.names)} with "
            f"{option('stages', len(needed))}."
        )
        if all(self._stands_for_one(self.names[label]) for label in coarse):
            template = self.options.map_template(coarse)
            message += f" Or, if each is a single stage in this file, complete {template}."
        raise UnclearStagesError(message)

    def _stands_for_one(self, name: str) -> bool:
        """Whether the file names every part of a merged stage but one, as N1 beside Light."""
        merged = finest_set(name)
        parts = {s for s in STAGES if stage_code(s, merged) == stage_code(name, merged)}
        named = {other.replace("N4", "N3") for other in self.names.values()}
        return len(parts - named) <= 1

    def unknown(self, labels: list[str], where: str) -> HypnotorchError:
        """Return the question about labels that stand where stages do. `where` is the first's."""
        others = f", and also {_quoted(labels[1:])}" if len(labels) > 1 else ""
        return UnclearStagesError(
            f"{self.file} has the unknown stage {_quoted(labels[:1])} {where}{others}. Complete "
            f"{self.options.map_template(labels)} with {self.options.choices}, "
            f"or with {IGNORE} for what is no stage."
        )

    def no_stages(self, labels: Collection[str]) -> NoStagesError:
        """Return the error for a file none of whose labels is a stage."""
        found = [label for label in labels if label and label not in self.names]
        advice = "Check that it is the right file."
        if 0 < len(found) <= 10 and max(map(len, found)) <= 40:
            template = self.options.map_template(found)
            advice = f"If its labels are stages, complete {template} with {self.options.choices}."
        return NoStagesError(f"{self.file} holds no sleep stages that are recognised. {advice}")


def _quoted(labels: list[str]) -> str:
    return listing(f"'{label[:40]}'" for label in labels)


def translate(
    labels: Collection[str],
    file: str,
    options: HypnogramOptions,
    *,
    coded: bool,
    levels: Mapping[str, str] | None = None,
) -> LabelMeanings:
    """Give distinct `labels` their stages: by the map, the file's own `levels`, or their names.

    With `coded`, integers are stages. Otherwise they are events, except beside W and R.
    """
    meanings = LabelMeanings(file, options)
    explained = {_key(code): described_stage(text) for code, text in (levels or {}).items()}
    explained = explained if any(explained.values()) else {}
    entries = {label: entry for label in labels if (entry := options.entry_for(label)) is not None}
    names, codes = meanings.names, {}
    for label in labels:
        if label in entries:
            names[label] = _target(options.stage_map[entries[label]]) or "?"
        elif name := named_stage(label) or (explained.get(_key(label)) if explained else None):
            names[label] = name
        elif (code := integer_code(label)) is not None:
            codes[label] = code
    _read_initials(labels, meanings)
    if codes:
        names |= _read_codes(codes, meanings, coded=coded, explained=bool(explained))

    # An entry that names a stage applies to every spelling of it.
    by_name = {named_stage(entry): entry for entry in options.stage_map}
    by_name["?"] = options.entry_for("?") or ""
    by_name.setdefault("N4", options.entry_for("N3") or "")
    for label, name in names.items():
        if label not in entries and (entry := by_name.get(name)):
            entries[label] = entry
            names[label] = _target(options.stage_map[entry]) or "?"
    used = set(entries.values())
    meanings.unused = tuple(entry for entry in options.stage_map if entry not in used)
    return meanings


def _read_initials(labels: Collection[str], meanings: LabelMeanings) -> None:
    """Read L, D and S by their company. Beside N1 to N3, L is Luna's "lights on"."""
    names = meanings.names
    initials = {
        label: label.upper() for label in labels if label in INITIALS and label not in names
    }
    found, named = set(initials.values()), set(names.values()) - {"?", IGNORE}
    if named & FINE_NREM:
        known = {} if "D" in found else {"L": "?"}
    elif found >= {"L", "D"}:
        known = {"L": "Light", "D": "Deep"}
    else:
        known = {"S": "Sleep"} if named == {"W"} else {}
    read = {label: known[initial] for label, initial in initials.items() if initial in known}
    names |= read
    meanings.lit = {label for label, name in read.items() if name == "?"}


def _read_codes(
    codes: dict[str, int], meanings: LabelMeanings, *, coded: bool, explained: bool
) -> dict[str, str]:
    """Return the stages of integers that nothing explains, if only one reading is likely."""
    options, found = meanings.options, set(codes.values())
    named = {name for label, name in meanings.names.items() if integer_code(label) is None}
    named -= {"?", IGNORE}
    if coded and not named:
        found |= options.neighbours_codes
    # A map that gives some code another stage shows that this lab's coding is not the usual one.
    usual = {-2: "?", -1: "?", **dict(enumerate(STAGES))}
    own_coding = explained or any(
        _target(target) not in ("?", IGNORE, usual.get(code))
        for label, target in options.stage_map.items()
        if (code := integer_code(label)) is not None
    )
    reading: dict[int, str] = {}
    if named and not named & (FINE_NREM | COARSE) and (coded or named == {"W", "R"}):
        reading = {1: "N1", 2: "N2", 3: "N3"}
        if "R" in named:
            reading |= {4: "N4"} if "W" in named else {0: "W", 4: "N4"}
        if not coded:
            return {label: reading[code] for label, code in codes.items() if code in reading}
    elif not coded:
        return {}
    elif not named and not own_coding:
        # 0 to 3 could as well be the four stages that were asked for.
        scored = found - {-2, -1}
        merged = all(code in usual and options.stage_set.of_five[code] == code for code in scored)
        if merged or max(scored) >= options.stages:
            reading = usual
            unscored = "".join(f", {code}=?" for code in (-1, -2) if code in found)
            meanings.notes.append(
                Note(
                    "usual_codes",
                    f"Stage codes are taken as 0=W, 1=N1, 2=N2, 3=N3, 4=R{unscored}. "
                    f"If they mean something else, use {option('stage_map')}.",
                    codes=found,
                )
            )
    if found <= set(reading):
        return {label: reading[code] for label, code in codes.items()}
    if len(found) > _MOST_LISTED:
        raise NoStagesError(
            f"{meanings.file} holds no sleep stages, but {len(found):,} different numbers. "
            "Check that it is the right file."
        )
    asked = [str(code) for code in sorted(found - set(reading) if named else found)]
    holder = f"The folder of {meanings.file}" if options.neighbours_codes else meanings.file
    raise UnclearCodesError(
        f"{holder} has the stage code{'s' * (len(asked) > 1)} "
        f"{listing(asked, most=_MOST_LISTED)}, whose meaning differs between labs. "
        f"Map every code: complete {options.map_template(asked)} with {options.choices}.",
        () if named else found,
    )
