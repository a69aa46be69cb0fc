"""Reading any hypnogram by its content, placing it on a recording, and writing ours."""

from hypnotorch.io.hypnograms.lights import InBed, time_in_bed
from hypnotorch.io.hypnograms.placing import place
from hypnotorch.io.hypnograms.reading import HYPNOGRAM_SUFFIXES, read_hypnogram, stages_inside
from hypnotorch.io.hypnograms.stage_names import (
    DEFAULTS,
    HypnogramOptions,
    NoStagesError,
    parse_stage_map,
)
from hypnotorch.io.hypnograms.writing import is_prediction, write_hypnogram

__all__ = [
    "DEFAULTS",
    "HYPNOGRAM_SUFFIXES",
    "HypnogramOptions",
    "InBed",
    "NoStagesError",
    "is_prediction",
    "parse_stage_map",
    "place",
    "read_hypnogram",
    "stages_inside",
    "time_in_bed",
    "write_hypnogram",
]
