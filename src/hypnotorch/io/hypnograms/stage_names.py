"""What labs call the stages, and the options that settle an unclear hypnogram."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import N1, N2, N3, STAGES, UNSCORED, R, W
from hypnotorch.io.tables import number, plain

_NAMES = {
    W: "w wake awake wk wakefulness eveil veille wach vigilia veglia wakker s0 n0",
    N1: "n1 s1 nrem1 nonrem1",
    N2: "n2 s2 nrem2 nonrem2",
    N3: "n3 s3 nrem3 nonrem3 n4 s4 nrem4 nonrem4 sws n34 s34",
    R: "r rem rapideyemovement paradoxal",
    UNSCORED: "? u un uns unscored unknown undefined notscored nostage unstaged "
    "unscorable notstaged noscore "
    "m mt mvt movement movementtime a art artifact artefact artefakt na nan none null nonscore",
}
_STAGE_BY_NAME = {name: stage for stage, names in _NAMES.items() for name in names.split()}
_NUMBERED = {"0": W, "1": N1, "2": N2, "3": N3, "4": N3, "i": N1, "ii": N2, "iii": N3, "iv": N3}
_DECORATION = re.compile(r"\b(?:sro|sdo|sleep|stage|stade|stadium|comment)\b|\b(?:sleep)?stage")


class NoStagesError(HypnotorchError):
    """The file is readable, but holds no sleep stages."""


@dataclass(frozen=True)
class HypnogramOptions:
    stage_column: str | None = None
    stage_map: Mapping[str, str] = field(default_factory=dict)
    epoch_seconds: float | None = None
    offset: float | None = None  # seconds from the recording's start to the hypnogram's
    in_config: bool = False  # whether messages name config keys or command-line flags
    stages: int = 5  # the stage set that the codes index

    def __post_init__(self) -> None:
        for code, name in self.stage_map.items():
            if named_stage(name) is None:
                raise HypnotorchError(
                    f"{self.flag('stage_map')} sends {code} to '{name}'. "
                    f"Use {', '.join(STAGES)} or ?."
                )
        if self.epoch_seconds is not None and not 0 < self.epoch_seconds <= 300:
            raise HypnotorchError(f"{self.flag('epoch_seconds')} must lie between 0 and 300.")
        if self.offset is not None and not abs(self.offset) < 1e9:
            raise HypnotorchError(f"{self.flag('offset')} must be a number of seconds.")

    def flag(self, name: str, value: str | None = None) -> str:
        """Spell an option as the user would type it."""
        if self.in_config:
            return f"data.hypnogram.{name}" + (f"={value}" if value else "")
        flag = "--hypnogram-offset" if name == "offset" else "--" + name.replace("_", "-")
        return f"{flag} {value}" if value else flag

    def map_example(self, pairs: str) -> str:
        if self.in_config:
            return f"'data.hypnogram.stage_map=\"{pairs}\"'"
        return f"--stage-map '{pairs}'"


def parse_stage_map(text: str) -> dict[str, str]:
    """Parse "0=W,1=R,2=N1"."""
    pairs = [re.split(r"[=:](?=[^=:]*$)", pair) for pair in re.split("[,;]", text) if pair.strip()]
    if any(len(pair) != 2 for pair in pairs):
        raise HypnotorchError(f"'{text}' is no stage map. Write it like 0=W,1=N1,2=N2,5=R,9=?")
    return {code.strip(): name.strip() for code, name in pairs}


def _words(text: str) -> str:
    """Drop NSRR's "|2", the channel after "@@", and the humps of "Stage2Sleep"."""
    text = re.sub(r"\|\d+$|@@.*", "", text)
    return plain(re.sub(r"(?<=[a-z\d])(?=[A-Z])", " ", text))


@lru_cache(maxsize=4096)
def named_stage(text: str) -> int | None:
    """Return the stage that `text` names. Bare integers name none, since labs differ on them."""
    if number(text) is not None:
        return None
    words = _words(text)
    core = _DECORATION.sub("", re.sub(r"sleep$", "", words)).replace(" ", "")
    for name in (words.replace(" ", ""), core):
        if name in _STAGE_BY_NAME:
            return _STAGE_BY_NAME[name]
    return _NUMBERED.get(core) if re.search("stad|stage|sleep", words) else None


def looks_like_stage(text: str) -> bool:
    """Tell an unknown stage, which must not be skipped, from another kind of event."""
    return bool(re.fullmatch(r"(?:sleep ?)?stage ?\w{1,4}|(?:sleep )?[ns]\d|nrem", _words(text)))


def integer_code(text: str) -> int | None:
    value = number(text)
    return int(value) if value is not None and value.is_integer() else None


def translate(
    texts: Iterable[str], name: str, options: HypnogramOptions, *, codes: bool
) -> tuple[dict[str, int], list[str]]:
    """Return the stage of each text that has one, and notes on what was assumed.

    With `codes`, bare integers are stages. Otherwise they are events, unless mapped.
    """

    def key(text: str) -> int | str:
        code = integer_code(text)
        return plain(text) if code is None else code

    mapped = {key(code): named_stage(stage) for code, stage in options.stage_map.items()}
    stages, unmapped = {}, {}
    for text in set(texts):
        stage = mapped.get(key(text), named_stage(text))
        if stage is not None:
            stages[text] = stage
        elif codes and (code := integer_code(text)) is not None:
            unmapped[text] = code
    if not unmapped:
        return stages, []
    # A map that gives some code a stage shows that this lab's coding is not the usual one.
    own_coding = any(isinstance(k, int) and s not in (UNSCORED, k) for k, s in mapped.items())
    named_too = any(s != UNSCORED and integer_code(text) is None for text, s in stages.items())
    found = sorted(set(unmapped.values()))
    if own_coding or named_too or not set(found) <= {UNSCORED, W, N1, N2, N3, R}:
        raise HypnotorchError(
            f"{name} has the stage codes {listing(found, most=12)}, whose meaning differs between "
            f"labs. Map every code, like {options.map_example('0=W,1=N1,2=N2,3=N3,4=N3,5=R,9=?')}."
        )
    note = (
        f"Stage codes are taken as 0=W, 1=N1, 2=N2, 3=N3, 4=R{', -1=?' * (UNSCORED in found)}. "
        f"If they mean something else, use {options.flag('stage_map')}."
    )
    return stages | unmapped, [note]
