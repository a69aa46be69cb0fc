"""Placing a hypnogram on its recording."""

import math
from dataclasses import replace

import numpy as np

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import DAY_SECONDS, UNSCORED, StartTime
from hypnotorch.io.hypnograms.found import FileHypnogram
from hypnotorch.io.hypnograms.row_length import USUAL_LENGTHS
from hypnotorch.io.hypnograms.stage_names import DEFAULTS, HypnogramOptions
from hypnotorch.naming import option
from hypnotorch.notes import Note
from hypnotorch.recording import Recording

_SAME_ZONE_SECONDS = 600  # Time zones differ by a quarter of an hour or more.


def place_on_recording(
    hypnogram: FileHypnogram, recording: Recording, name: str, options: HypnogramOptions = DEFAULTS
) -> FileHypnogram:
    """Return the stages of the recording's whole epochs, timed from its first sample."""
    offset, notes = _offset(hypnogram, recording, options)
    if hypnogram.recording_id and not recording.digest().startswith(hypnogram.recording_id):
        raise HypnotorchError(
            f"{name} is the review of another recording than {recording.name}. If that is only "
            "another export of the same night, remove the table's column 'recording'."
        )
    begin = round(hypnogram.origin + offset, 3)
    shift, origin = divmod(begin, hypnogram.epoch_seconds)
    n_epochs = max(math.floor((recording.span - origin) / hypnogram.epoch_seconds + 1e-6), 0)
    source = np.arange(n_epochs) - int(shift)
    inside = (source >= 0) & (source < len(hypnogram.stages))
    stages = np.full(n_epochs, UNSCORED, np.int8)
    stages[inside] = hypnogram.stages[source[inside]]

    seconds = hypnogram.seconds
    lengths = f"{name} spans {_hours(seconds)}, and {recording.name} {_hours(recording.span)}"
    if options.offset is None:
        if not hypnogram.timed and abs(seconds - recording.span) > max(0.05 * recording.span, 90):
            raise HypnotorchError(f"{lengths}. {_advice_on_length(seconds, recording, options)}")
        outside = int((hypnogram.stages != UNSCORED).sum() - (stages != UNSCORED).sum())
        if outside > 2:
            notes.append(
                Note(
                    "outside_recording",
                    f"{lengths}: {outside:,} scored epochs lie outside the recording, and are left "
                    f"out. The stages are taken to begin {offset:,.0f} s after it does; if that is "
                    f"wrong, use {option('hypnogram_offset')}.",
                )
            )
        elif inside.any() and not 2 / 3 < seconds / recording.span < 3 / 2:
            notes.append(
                Note(
                    "partial_overlap",
                    f"{lengths}; the part that they share is used. "
                    f"If it begins elsewhere, use {option('hypnogram_offset')}.",
                )
            )
    if n_epochs and not inside.any():
        raise HypnotorchError(
            f"{name} and {recording.name} do not overlap: the stages begin {_hours(abs(begin))} "
            f"{'after' if begin > 0 else 'before'} the recording does. If they belong together, "
            f"{_advice_on_start(hypnogram, recording, options)}."
        )
    return replace(
        hypnogram,
        stages=stages,
        origin=round(origin, 3),
        notes=(*hypnogram.notes, *notes),
        lights_off=tuple(round(time + offset, 3) for time in hypnogram.lights_off),
        lights_on=tuple(round(time + offset, 3) for time in hypnogram.lights_on),
        votes=hypnogram.votes and hypnogram.votes._replace(onsets=hypnogram.votes.onsets + offset),
    )


def end_last_stage(
    hypnogram: FileHypnogram, recording: Recording | None, options: HypnogramOptions
) -> FileHypnogram:
    """Let a last stage that the file leaves open run to lights on, or else the recording's end."""
    if not hypnogram.open_ended:
        return hypnogram
    stages, until = hypnogram.stages, "gets one epoch"
    if recording is not None and recording.channels:
        end, ending = (
            recording.span - _offset(hypnogram, recording, options)[0],
            "the recording's end",
        )
        last = hypnogram.origin + (len(stages) - 1) * hypnogram.epoch_seconds
        if lit := [time for time in hypnogram.lights_on if last < time < end]:
            end, ending = lit[0], "lights on"
        more = math.floor((end - last) / hypnogram.epoch_seconds + 1e-6) - 1
        if more > 0 and end - recording.span < last:  # The recording holds the last stage's start.
            stages, until = np.pad(stages, (0, more), "edge"), f"lasts until {ending}"
    note = f"The file does not say when its last stage ends, so that {until}."
    return replace(hypnogram, stages=stages, open_ended=False, notes=(*hypnogram.notes, note))


def _advice_on_length(seconds: float, recording: Recording, options: HypnogramOptions) -> str:
    """Name the length of epoch that would make a bare list fit, if a usual one does."""
    fitting = (options.file_seconds) * recording.span / seconds
    for length in USUAL_LENGTHS:
        if abs(fitting / length - 1) < 0.02:
            flag = option("hypnogram_epoch_seconds", length)
            return f"They match if its epochs last {length} s: if so, use {flag}."
    return (
        f"If they belong together, give the length of its epochs with "
        f"{option('hypnogram_epoch_seconds')}, or the seconds from the recording's start to its "
        f"first epoch with {option('hypnogram_offset')}."
    )


def _advice_on_start(
    hypnogram: FileHypnogram, recording: Recording, options: HypnogramOptions
) -> str:
    """Name the offset that ignores the dates, if the times of day fit."""
    if hypnogram.start and recording.start and options.offset is None:
        undated = replace(hypnogram, start=StartTime(hypnogram.start.seconds), may_be_elapsed=False)
        offset = _offset(undated, recording, options)[0]
        if -hypnogram.seconds < offset + hypnogram.origin < recording.span:
            flag = option("hypnogram_offset", round(offset, 3))
            return f"{flag} goes by their times of day, and ignores their dates"
    return (
        "give the seconds from the recording's start to the hypnogram's "
        f"with {option('hypnogram_offset')}"
    )


def _hours(seconds: float) -> str:
    return f"{seconds / 3600:,.1f} h" if seconds >= 5400 else f"{seconds / 60:.1f} min"


def _offset(
    hypnogram: FileHypnogram, recording: Recording, options: HypnogramOptions
) -> tuple[float, list[str]]:
    """Return the seconds from the recording's start to the hypnogram's."""
    own, other = hypnogram.start, recording.start
    if options.offset is not None:
        return options.offset, []
    if own is None:
        return 0.0, []
    if other is None:
        fits = own.seconds + hypnogram.seconds <= recording.span + hypnogram.epoch_seconds
        if hypnogram.may_be_elapsed and fits:
            return own.seconds, []
        return 0.0, [
            "The recording has no start time, so the hypnogram is taken to begin with it. "
            f"If it does not, use {option('hypnogram_offset')}."
        ]
    offset = own.seconds - other.seconds
    if own.in_utc and not other.in_utc:
        return _offset_from_utc(hypnogram, recording, options)
    if other.in_utc and not own.in_utc and abs(offset) > _SAME_ZONE_SECONDS:
        return 0.0, [
            "The recording's times are in UTC and the hypnogram's time zone is unknown, so the "
            f"two are taken to begin together. If they do not, use {option('hypnogram_offset')}."
        ]
    if own.date and other.date:
        return offset + (own.date - other.date).days * DAY_SECONDS, []

    def overlap(candidate: float) -> tuple[float, float]:
        begin = candidate + hypnogram.origin
        end = begin + hypnogram.seconds
        return round(min(end, recording.span) - max(begin, 0)), -abs(candidate)

    offset = max((offset + days * DAY_SECONDS for days in (-1, 0, 1)), key=overlap)
    by_clock, elapsed = overlap(offset)[0], overlap(own.seconds)[0]
    if not hypnogram.may_be_elapsed or offset == own.seconds or elapsed < max(by_clock, 1):
        return offset, []
    # Where both readings fit, a table that begins at 00:00:00 most likely counts from the start.
    as_clock = elapsed == by_clock and own.seconds > 0
    reading = "clock times" if as_clock else "times into the recording"
    note = (
        f"The hypnogram's times are taken as {reading}. If not, use {option('hypnogram_offset')}."
    )
    return offset if as_clock else own.seconds, [note]


def _offset_from_utc(
    hypnogram: FileHypnogram, recording: Recording, options: HypnogramOptions
) -> tuple[float, list[str]]:
    """Place stages in UTC on a recording's local clock, in the time zone that fits best."""
    own, other = hypnogram.start, recording.start
    assert own and other
    days = [(own.date - other.date).days] if own.date and other.date else [-1, 0, 1]

    def misfit(candidate: tuple[float, float]) -> tuple[float, bool, float]:
        begin = candidate[0] + hypnogram.origin
        outside = max(-begin, 0) + max(begin + hypnogram.seconds - recording.span, 0)
        return outside // 120, candidate[1] % 1 != 0, abs(begin)

    zones = [quarter / 4 for quarter in range(-48, 57)]
    apart = (own.seconds - other.seconds + day * DAY_SECONDS for day in days)
    offset, zone = min(((time + 3600 * zone, zone) for time in apart for zone in zones), key=misfit)
    return offset, [
        Note(
            "time_zone",
            "The hypnogram's times are in UTC, and the recording's clock is taken as "
            f"UTC{zone:+g}, which fits best. If that is wrong, use {option('hypnogram_offset')}.",
        )
    ]
