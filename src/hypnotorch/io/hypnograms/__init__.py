"""Reading any hypnogram by its content, placing it on a recording, and writing ours."""

import datetime
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from hypnotorch.errors import HypnotorchError
from hypnotorch.files import atomic
from hypnotorch.hypnogram import (
    DAY_SECONDS,
    EPOCH_SECONDS,
    UNSCORED,
    Hypnogram,
    Stages,
    Start,
    runs,
    stage_name,
)
from hypnotorch.io import tables
from hypnotorch.io.hypnograms.stage_events import from_events, from_list
from hypnotorch.io.hypnograms.stage_names import HypnogramOptions, NoStagesError
from hypnotorch.io.hypnograms.table_hypnogram import read_table
from hypnotorch.io.hypnograms.xml_hypnogram import read_xml
from hypnotorch.io.limits import first_bytes
from hypnotorch.io.recordings import has_recording_format, open_recording
from hypnotorch.io.recordings.recording import SCORER_MARK, Recording

DEFAULTS = HypnogramOptions()


def read_hypnogram(path: Path, options: HypnogramOptions = DEFAULTS) -> Hypnogram:
    name = str(path)
    if has_recording_format(path):
        recording = open_recording(path)
        if not recording.channels and recording.notes and "cut off" in recording.notes[0]:
            raise HypnotorchError(f"{path} is cut off. Copy or export it again.")
        return stages_inside(recording, options)
    content = tables.read_bytes(path)
    text = "" if content.startswith(b"PK\x03\x04") else tables.decode(content, path).strip()
    if text.startswith("<"):
        return read_xml(text, name, options)
    if text.startswith("{") or (
        text.startswith("[") and (text[-1] in "]," or path.suffix == ".json")
    ):
        return _read_json(text, name, options)
    found, faults = [], []
    for rows in tables.read_sheets(path):
        try:
            found.append(read_table(rows, name, options))
        except NoStagesError as fault:
            faults.append(fault)
    if len(found) > 1:
        raise HypnotorchError(f"{path} has stages on {len(found)} sheets. Save one by itself.")
    if not found:
        raise faults[0]
    return found[0]


def stages_inside(recording: Recording, options: HypnogramOptions = DEFAULTS) -> Hypnogram:
    return from_events(recording.events(), recording.name, options, recording.start)


def _read_json(text: str, name: str, options: HypnogramOptions) -> Hypnogram:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise HypnotorchError(f"{name} is not valid JSON ({error}). Export it again.") from error
    if not isinstance(content, list) or any(isinstance(item, list | dict) for item in content):
        raise NoStagesError(
            f"{name} holds no sleep stages: a JSON hypnogram is a plain list with one stage an "
            "epoch. If this is a BIDS sidecar, give the .tsv file beside it."
        )
    return from_list([str(item).strip() for item in content], name, options)


def place(
    hypnogram: Hypnogram, recording: Recording, name: str, options: HypnogramOptions = DEFAULTS
) -> Hypnogram:
    """Return the stages of the recording's whole epochs, timed from its first sample."""
    offset, notes = _offset(hypnogram, recording, options)
    begin = round(hypnogram.origin + offset, 3)
    shift, origin = divmod(begin, EPOCH_SECONDS)
    n_epochs = max(math.floor((recording.span - origin) / EPOCH_SECONDS + 1e-6), 0)
    source = np.arange(n_epochs) - int(shift)
    inside = (source >= 0) & (source < len(hypnogram.stages))
    stages = np.full(n_epochs, UNSCORED, np.int8)
    stages[inside] = hypnogram.stages[source[inside]]

    seconds = len(hypnogram.stages) * EPOCH_SECONDS
    lengths = f"{name} spans {_hours(seconds)}, and {recording.name} {_hours(recording.span)}"
    if options.offset is None:
        if not hypnogram.timed and abs(seconds - recording.span) > max(0.05 * recording.span, 90):
            raise HypnotorchError(
                f"{lengths}. If they belong together, give the length of its epochs with "
                f"{options.flag('epoch_seconds')}, or where it begins with "
                f"{options.flag('offset', '0')} (seconds into the recording)."
            )
        outside = int((hypnogram.stages != UNSCORED).sum() - (stages != UNSCORED).sum())
        if outside > 2:
            notes.append(
                f"{lengths}: {outside:,} scored epochs lie outside the recording, and are left "
                f"out. The stages are taken to begin {offset:,.0f} s after it does; if that is "
                f"wrong, use {options.flag('offset')}."
            )
        elif inside.any() and not 2 / 3 < seconds / recording.span < 3 / 2:
            notes.append(
                f"{lengths}; the part that they share is used. "
                f"If it begins elsewhere, use {options.flag('offset')}."
            )
    if n_epochs and not inside.any():
        raise HypnotorchError(
            f"{name} and {recording.name} do not overlap: the stages begin {_hours(abs(begin))} "
            f"{'after' if begin > 0 else 'before'} the recording does. If they belong together, "
            f"{options.flag('offset', '0')} ignores their start times."
        )
    notes = [*hypnogram.notes, *notes]
    return replace(hypnogram, stages=stages, origin=round(origin, 3), notes=tuple(notes))


def _hours(seconds: float) -> str:
    return f"{seconds / 3600:,.1f} h" if seconds >= 5400 else f"{seconds / 60:.1f} min"


def _offset(
    hypnogram: Hypnogram, recording: Recording, options: HypnogramOptions
) -> tuple[float, list[str]]:
    """Return the seconds from the recording's start to the hypnogram's."""
    own, other = hypnogram.start, recording.start
    if options.offset is not None:
        return options.offset, []
    if own is None:
        return 0.0, []
    if other is None:
        fits = own.seconds + len(hypnogram.stages) * EPOCH_SECONDS <= recording.span + EPOCH_SECONDS
        if hypnogram.may_be_elapsed and fits:
            return own.seconds, []
        return 0.0, [
            "The recording has no start time, so the hypnogram is taken to begin with it. "
            f"If it does not, use {options.flag('offset')}."
        ]
    offset = own.seconds - other.seconds
    if own.date and other.date:
        return offset + (own.date - other.date).days * DAY_SECONDS, []

    def overlap(candidate: float) -> tuple[float, float]:
        begin = candidate + hypnogram.origin
        end = begin + len(hypnogram.stages) * EPOCH_SECONDS
        return round(min(end, recording.span) - max(begin, 0)), -abs(candidate)

    offset = max((offset + days * DAY_SECONDS for days in (-1, 0, 1)), key=overlap)
    by_clock, elapsed = overlap(offset)[0], overlap(own.seconds)[0]
    if not hypnogram.may_be_elapsed or offset == own.seconds or elapsed < max(by_clock, 1):
        return offset, []
    # Where both readings fit, a table that begins at 00:00:00 most likely counts from the start.
    as_clock = elapsed == by_clock and own.seconds > 0
    reading = "clock times" if as_clock else "times into the recording"
    note = f"The hypnogram's times are taken as {reading}. If not, use {options.flag('offset')}."
    return offset if as_clock else own.seconds, [note]


def is_prediction(path: Path) -> bool:
    """Whether `score` wrote this file, whose stages must never pass for an expert's."""
    head = first_bytes(path, 256) if path.is_file() and path.stat().st_size else b""
    return (
        head.startswith(b"onset,duration,stage,confidence,p_W")
        or f" {SCORER_MARK} ".encode() in head[88:168]
    )


def write_hypnogram(
    path: Path, stages: Stages, origin: float, seconds: float, start: Start | None
) -> None:
    """Write stages of `seconds` each as EDF+ annotations, with no patient fields."""
    import edfio

    annotations = [
        edfio.EdfAnnotation(
            round(origin + first * seconds, 6),
            round((stop - first) * seconds, 6),
            f"Sleep stage {stage_name(stages[first])}",
        )
        for first, stop in runs(stages)
    ]
    date = start.date if start and start.date and 1985 <= start.date.year <= 2084 else None
    # The header holds whole seconds, so the onsets carry the fraction of the start time.
    whole, fraction = divmod(start.seconds if start else 0, 1)
    annotations = [a._replace(onset=round(a.onset + fraction, 6)) for a in annotations]
    time = (datetime.datetime.min + datetime.timedelta(seconds=whole)).time()
    edf = edfio.Edf(
        [],
        recording=edfio.Recording(startdate=date, equipment_code=SCORER_MARK),
        starttime=time,
        annotations=annotations,
    )
    with atomic(path) as scratch:
        edf.write(scratch)
