"""What labs call the stages, the lights marks and the commonest notes."""

import re
from functools import lru_cache

from hypnotorch.hypnogram import STAGE_SETS, UNSCORED, StageSet
from hypnotorch.io.tables import normalise_name, parse_number

_SPELLINGS = {
    "W": "w wake awake wk waking wakefulness eveil veille wach vigilia veglia wakker s0 n0",
    "N1": "n1 s1 nr1 nrem1 nonrem1 nremn1 nonremn1",
    "N2": "n2 s2 nr2 nrem2 nonrem2 nremn2 nonremn2",
    "N3": "n3 s3 nr3 nrem3 nonrem3 nremn3 nonremn3 sws slowwave n34 s34 n3n4 s3s4 nrem34",
    "N4": "n4 s4 nr4 nrem4 nonrem4",  # part of N3, but a stage map may single it out
    "R": "r rem rapideyemovement paradoxal paradoxical",
    "Light": "light core asleepcore n12 n1n2 s1s2 lightnrem leger leicht leichtschlaf ligero",
    "Deep": "deep asleepdeep deepnrem profond tief tiefschlaf profundo",
    "NREM": "nrem nonrem nr nonrapideyemovement",
    "Sleep": "sleep asleep sleeping schlaf sommeil",
    "?": "? u un uns ns unscored unknown undefined notscored nonscored nonscore noscore nostage "
    "unstaged notstaged unscorable unscoreable notscorable unclassified unlabeled unlabelled "
    "undetermined indeterminate inconclusive unsure invalid missing nodata na nan none null "
    "unbekannt undefiniert inconnu badacqskip disconnection psgdisconnection "
    "m mt mvt mvmt mov move moving movement movementtime bodymovement majorbodymovement "
    "bewegung mouvement movimiento movimento beweging "
    "a art artifact artefact artifacts artefacts artefakt artefacto artefatto",
}
_NAMES = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_NUMBERED = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N4", "34": "N3"}
_NUMBERED |= {"i": "N1", "ii": "N2", "iii": "N3", "iv": "N4"}
_DECORATION = "sleep|stage|stade|stadium|stadio|schlaf|sommeil"
# The ontology or marker type before a label, and NSRR's "|2" or the channel after it.
_AFFIXES = re.compile(r"^(?:s[rd]o[:_]|(?:comment|stimulus|note)/)|\|.*|@@.*", re.IGNORECASE)
# Long numbers, and BrainVision's stimulus "S  1", which is not stage S1.
_NO_STAGE = re.compile(r"[^|@]*?(?:\d{3}|[Ss]  \d)")
_LIGHTS = re.compile(
    r"(?:l|lights?|licht|lumieres?|luces) ?(?:(?P<off>off|out|aus|eteintes?|apagadas)"
    r"|on|an|ein|allumees?|encendidas)(?: time| marker)?(?: \d+)*"
)
_LIGHTS_HINT = re.compile(r"l(?:ight|icht|umi|uces|[ _.-]*o[nuf])")
_NOTE = re.compile(
    r"\b(?:eyes? (?:open|close)\w*|impedances?|(?:bio ?)?cal(?:s|ibration)?|montage|new segment"
    r"|(?:start|begin\w*|end|stop)(?: of)? (?:recording|study)|recording (?:start|end|stop)\w*"
    r"|arousal|\w*pno?ea|desat\w*|snor(?:e|ing)|supine|prone|body position|video)\b"
)

FINE_NREM = frozenset({"N1", "N2", "N3", "N4"})
COARSE = frozenset({"Light", "Deep", "NREM", "Sleep"})
INITIALS = frozenset("LDSlds")  # whose meaning depends on the other labels of a file


def words(text: str) -> str:
    """Return the plain words of a label or a title, with the humps of "Stage2Sleep" parted."""
    return normalise_name(re.sub(r"(?<=[a-z\d])(?=[A-Z])", " ", _AFFIXES.sub("", text[:200])))


@lru_cache(maxsize=4096)
def named_stage(text: str) -> str | None:
    """Return our name for the stage in `text`. Bare integers have none: labs differ on them."""
    if _NO_STAGE.match(text, 0, 200) or parse_number(text) is not None:
        return None
    whole = words(text).replace(" ", "")
    core = re.sub(_DECORATION, "", whole)
    for spelling in (whole, re.sub("^(?:sleep)?stage", "", whole), core):
        if spelling in _NAMES:
            return _NAMES[spelling]
    return _NUMBERED.get(core) if core != whole else None


def described_stage(text: str) -> str | None:
    """Return the one stage that a phrase such as "Light sleep (N1)" gives, finest first."""
    parts = [text, *re.split(r"[(),:;]| - ", text)]
    names = {name for part in parts if (name := named_stage(part.strip()))}
    names = names - COARSE or names
    return names.pop() if len(names) == 1 else None


def says_stage(text: str) -> bool:
    """Whether a label calls itself a stage, as "Sleep stage 5" does."""
    return bool(re.search(r"stage|stad(?:e|ium|io)|^sleep-", text.lower()))


def is_note(text: str) -> bool:
    """Whether a label is a usual note of a technician, like "Eyes closed"."""
    return bool(_NOTE.search(words(text)))


def lights_mark(text: str) -> str | None:
    """Return "off" or "on" for a cell that marks the lights, among other remarks or alone."""
    if not _LIGHTS_HINT.search(text.lower()):  # a quick way past most cells
        return None
    for part in re.split(r"[,;(]| - ", text):
        if match := _LIGHTS.fullmatch(words(part)):
            return "off" if match["off"] else "on"
    return None


def integer_code(text: str) -> int | None:
    """Return the whole number in a cell, if it holds one."""
    value = parse_number(text)
    return int(value) if value is not None and value.is_integer() else None


def finest_set(name: str) -> StageSet:
    """Return the set with the most stages that can hold the stage `name`."""
    sets = (stage_set for stage_set in STAGE_SETS.values() if name in stage_set.names)
    return max(sets, key=len, default=STAGE_SETS[5])


def stage_code(name: str, stage_set: StageSet) -> int | None:
    """Return the code that the stage `name` falls in, or None if the set is too fine for it."""
    if name == "?":
        return UNSCORED
    own = finest_set(name)
    if len(own) < len(stage_set):
        return None
    return stage_set.codes_for(own)[own.names.index(name.replace("N4", "N3"))]
