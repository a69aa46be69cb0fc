"""Reading any hypnogram by its content, placing it on a recording, and writing ours."""

from hypnotorch.io.hypnograms.found import FileHypnogram
from hypnotorch.io.hypnograms.lights import TimeInBed, time_in_bed
from hypnotorch.io.hypnograms.placing import place_on_recording
from hypnotorch.io.hypnograms.reading import (
    HYPNOGRAM_SUFFIXES,
    read_annotated_stages,
    read_hypnogram,
)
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
    "FileHypnogram",
    "HypnogramOptions",
    "NoStagesError",
    "TimeInBed",
    "is_prediction",
    "parse_stage_map",
    "place_on_recording",
    "read_annotated_stages",
    "read_hypnogram",
    "time_in_bed",
    "write_hypnogram",
]
