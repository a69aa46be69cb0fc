"""Reading a hypnogram, in these steps.

1. The content gives the form, and the form gives tables (`forms`).
2. One table holds the stages (here), and one of its columns (`table_columns`).
3. Another column gives the times, in a unit that is named or shown (`table_times`).
4. Each label is mapped, explained by the file, known by name, or unknown (`stage_names`).
5. Whatever fills epochs is a stage, unscored, or asked about (`stage_events`).
6. Each epoch of the grid gets the stage that fills most of it (`grid`).
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hypnotorch.channels.matching import channel_kind
from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.hypnogram import USUAL_EPOCH_SECONDS, StartTime
from hypnotorch.io import limits, tables
from hypnotorch.io.hypnograms import forms
from hypnotorch.io.hypnograms.clock import time_of_day
from hypnotorch.io.hypnograms.found import FileHypnogram
from hypnotorch.io.hypnograms.lights import add_lights_marks
from hypnotorch.io.hypnograms.placing import end_last_stage
from hypnotorch.io.hypnograms.row_length import check_row_length
from hypnotorch.io.hypnograms.stage_events import LabelledRows, from_rows
from hypnotorch.io.hypnograms.stage_names import (
    DEFAULTS,
    EpochLengthError,
    HypnogramOptions,
    NoStagesError,
    SeveralScoringsError,
    UnclearCodesError,
    translate,
)
from hypnotorch.io.hypnograms.table import FileContents, Table
from hypnotorch.io.hypnograms.table_columns import could_be_codes, count_named_rows, named_column
from hypnotorch.io.hypnograms.table_hypnogram import is_titled_stages, read_table
from hypnotorch.io.hypnograms.table_layouts import rearrange
from hypnotorch.io.recordings import (
    ANNOTATION_SUFFIXES,
    EDF_SUFFIXES,
    has_recording_format,
    open_recording,
)
from hypnotorch.io.tables import normalise_name, parse_number
from hypnotorch.naming import option
from hypnotorch.notes import facts_of
from hypnotorch.recording import Recording

Reader = Callable[[HypnogramOptions], FileHypnogram]

HYPNOGRAM_SUFFIXES = (
    *EDF_SUFFIXES,
    *(".txt", ".csv", ".tsv", ".xlsx", ".hyp", ".annot", ".eannot", ".vmrk", ".ids"),
    *ANNOTATION_SUFFIXES,
    *(".xml", ".rml", ".json", ".npy", ".mat"),
)
_LONGEST_NAP_SECONDS = 3 * 3600
_TRIAL_ROWS = 42_000  # At 30 s a row, these are past the limit on duration already.


def read_hypnogram(
    path: Path, options: HypnogramOptions = DEFAULTS, recording: Recording | None = None
) -> FileHypnogram:
    """Read any hypnogram. Its recording gives the rate of samples, and ends an open last stage."""
    hypnogram = _in_either_length(partial(_read_file, path, recording), options, recording)
    _check_codes_have_wake(hypnogram, path, options)
    check_row_length(hypnogram, str(path), options, recording)
    return hypnogram


def _check_codes_have_wake(hypnogram: FileHypnogram, path: Path, options: HypnogramOptions) -> None:
    """Only a person's nap can lack wake. Other codes that begin at 1 are another lab's own."""
    lengths = hypnogram.epoch_seconds, options.file_seconds
    is_nap = options.human and min(lengths) >= 20 and hypnogram.seconds <= _LONGEST_NAP_SECONDS
    for codes in (facts["codes"] for facts in facts_of(hypnogram.notes, "usual_codes")):
        if 0 not in codes and not is_nap:
            labels = list(map(str, sorted(codes)))
            raise UnclearCodesError(
                f"{path} has the stage codes {listing(labels)}, and no 0 for wake. In rodents, 1 "
                f"is often wake. Complete {options.map_template(labels)} with {options.choices}.",
                codes,
            )


def read_in_own_epochs(read: Reader, options: HypnogramOptions) -> FileHypnogram:
    """Call `read` with a grid that has the length of the file's own epochs."""
    try:
        return read(replace(options, grid_seconds=options.file_seconds))
    except EpochLengthError as error:
        if error.length is None or options.epoch_seconds:
            raise
        return read(replace(options, epoch_seconds=error.length, grid_seconds=error.length))


def _in_either_length(
    read: Reader, options: HypnogramOptions, recording: Recording | None
) -> FileHypnogram:
    """Read a file in epochs of 30 s or of the grid's length. Any other must be given."""
    if options.epoch_seconds or options.grid_seconds == USUAL_EPOCH_SECONDS:
        return read(options)
    with suppress(EpochLengthError, limits.LimitError):
        usual = read(options)
        # Rows that are only counted could have either length, so the recording decides.
        if usual.row_seconds is None:
            return usual
        on_grid = usual.seconds * options.grid_seconds / USUAL_EPOCH_SECONDS
        if recording and abs(usual.seconds - recording.span) < abs(on_grid - recording.span):
            return usual
    return read(replace(options, assumed_seconds=options.grid_seconds))


def _read_file(path: Path, recording: Recording | None, options: HypnogramOptions) -> FileHypnogram:
    if has_recording_format(path):
        source = open_recording(path)
        if not source.channels and source.is_cut_off:
            raise HypnotorchError(f"{path} is cut off. Copy or export it again.")
        if source.channels:
            return read_annotated_stages(source, options)
        hypnogram = _from_annotations(source, options)
    else:
        rates = _rates(recording)
        hypnogram = _from_contents(_contents(path, options, rates), str(path), options, rates)
    return end_last_stage(hypnogram, recording, options)


def read_annotated_stages(
    recording: Recording, options: HypnogramOptions = DEFAULTS
) -> FileHypnogram:
    """Return the stages among a recording's own annotations."""
    hypnogram = _in_either_length(partial(_from_annotations, recording), options, recording)
    return end_last_stage(hypnogram, recording, replace(options, offset=0.0))


def _from_annotations(recording: Recording, options: HypnogramOptions) -> FileHypnogram:
    events = recording.events()
    labels = [event.text for event in events]
    onsets = np.array([event.onset for event in events], float)
    rows = LabelledRows.of(labels, onsets, np.array([event.duration for event in events], float))
    hypnogram = from_rows(rows, translate(rows.labels, recording.name, options, coded=False))
    reading = {"form": "annotations", "stages": "their text", "times": "their onsets"}
    return replace(
        add_lights_marks(hypnogram, labels, onsets),
        start=recording.start,
        reading=(*reading.items(), ("unit", "seconds"), *hypnogram.reading),
    )


def _rates(recording: Recording | None) -> list[float]:
    """Return the rates at which a recording's samples could be counted: those of its EEG."""
    channels = recording.channels if recording else []
    eeg = [channel for channel in channels if channel_kind(channel) == "eeg"]
    return [rate for rate, _ in Counter(c.sfreq for c in eeg or channels).most_common()]


def _contents(path: Path, options: HypnogramOptions, rates: Sequence[float]) -> FileContents:
    file = forms.OpenFile(path, tables.read_bytes(path), options.file_seconds)
    form = forms.form_of(file, forms.DOCUMENTS)
    if form is None:
        n_lines = tables.count_lines(file.text)
        limits.check_table_size(path, n_lines)
        if n_lines > 4 * _TRIAL_ROWS:
            _try_beginning(file, len(file.text) // n_lines * 2 * _TRIAL_ROWS, options, rates)
    return (form or forms.form_of(file, forms.TEXTS) or forms.TABLE).read(file)


def _try_beginning(
    file: forms.OpenFile, length: int, options: HypnogramOptions, rates: Sequence[float]
) -> None:
    """Refuse a long text at once if even its first rows span too much."""
    head = "\n".join(file.text[:length].splitlines()[:-1][:_TRIAL_ROWS])
    part = replace(file, content=head.encode())
    try:
        contents = (forms.form_of(part, forms.TEXTS) or forms.TABLE).read(part)
        _from_contents(contents, str(file.path), options, rates)
    except limits.TooLongError as error:
        raise limits.TooLongError(str(file.path), error.seconds, at_least=True) from None
    except limits.LimitError:
        raise
    except HypnotorchError:  # The whole file may not have this error.
        return


def _from_contents(
    contents: FileContents, name: str, options: HypnogramOptions, rates: Sequence[float]
) -> FileHypnogram:
    if stated := contents.positive("rate"):
        rates = [stated]
    contents = replace(contents, tables=rearrange(contents.tables))
    candidates = _stage_tables(contents, name, options)
    wanted = normalise_name(options.stage_column or "")
    if chosen := [table for table in candidates if wanted in map(normalise_name, table.place)]:
        candidates = chosen
        if not any(named_column(table.columns, options) for table in chosen):
            options = replace(options, stage_column=None)
    else:  # Philips keeps the machine's scoring beside the scorer's.
        human = [
            t for t in candidates if not re.search("machine", normalise_name(" ".join(t.place)))
        ]
        candidates = (
            [t for t in candidates if named_column(t.columns, options)] or human or candidates
        )

    found, errors = [], []
    for table in candidates:
        try:
            found.append((table, read_table(table, contents, name, options, rates)))
        except limits.LimitError:
            raise
        except HypnotorchError as error:
            errors.append((table, error))
    unclear = [(t, error) for t, error in errors if not isinstance(error, NoStagesError)]
    if not found and len(unclear) < 2:
        raise (unclear or errors)[0][1]
    if unclear or any(not np.array_equal(h.stages, found[0][1].stages) for _, h in found):
        raise _several([table for table, _ in (*found, *unclear)], name, options)
    table, hypnogram = found[0]
    form = contents.form + (f", at {'/'.join(table.place)}" if table.place else "")
    hypnogram = replace(hypnogram, reading=(("form", form), *hypnogram.reading))
    return _with_stated_times(hypnogram, table, contents)


def _stage_tables(contents: FileContents, name: str, options: HypnogramOptions) -> list[Table]:
    """Return the tables with the best claim to hold the stages."""
    if len(contents.tables) == 1 and (contents.form != "JSON" or not contents.tables[0].place):
        return contents.tables

    def claim(table: Table) -> int:
        columns = table.columns
        is_timed = any(c.role in ("time", "epoch", "sample") for c in columns)
        named = [c for c in columns if count_named_rows(c, options)]
        coded = [c for c in columns if could_be_codes(c)]
        if not is_timed and all(len(c.counts) == len(c.cells) and not c.levels for c in named):
            named = []  # a legend or a summary, which has each stage once
        titled = [c for c in columns if c.role == "stage" and len(c.counts) < len(c.cells)]
        if named and (is_titled_stages(table) or any(c.role == "stage" for c in named)):
            return 4
        if named or any(c in coded for c in titled):
            return 3
        return 2 if titled else int(len(columns) == 1 and len(coded) == 1)

    def is_wanted(table: Table) -> bool:
        is_named = normalise_name(options.stage_column or "") in map(
            normalise_name, table.place[-1:]
        )
        return bool(options.stage_column and (is_named or named_column(table.columns, options)))

    claims = [claim(table) for table in contents.tables]
    top = max([1, *claims])
    best = [t for t, own in zip(contents.tables, claims, strict=True) if own == top or is_wanted(t)]
    if not best:
        advice = "Check that it is the right file."
        if contents.form == "JSON":
            advice = "If this is a BIDS sidecar, give the .tsv file beside it."
        raise NoStagesError(f"{name} holds no list or table of sleep stages. {advice}")
    return best


def _several(found: list[Table], name: str, options: HypnogramOptions) -> HypnotorchError:
    shared = Counter(part for table in found for part in set(table.place))
    names = [next((part for part in table.place if shared[part] == 1), None) for table in found]
    flags = [option("stage_column", own) for own in names if own]
    advice = f"Choose with {' or '.join(flags[:4])}." if flags else "Save one by itself."
    places = listing("/".join(table.place) for table in found)
    message = f"{name} holds {len(found)} scorings: {places}. {advice}"
    return SeveralScoringsError(message, [own for own in names if own])


def _with_stated_times(
    hypnogram: FileHypnogram, table: Table, contents: FileContents
) -> FileHypnogram:
    """Add the start and the lights marks that a document keeps apart from its stages."""
    if hypnogram.start is not None or contents.form == "text":
        return hypnogram
    for other in contents.tables:
        onsets = next((c for c in other.columns if c.role == "time" and c.is_numeric), None)
        if other is not table and onsets:
            for column in other.columns:
                hypnogram = add_lights_marks(hypnogram, column.cells, onsets.numbers)
    stated = {
        side: parse_number(contents.facts.get(side, "")) for side in ("lights_off", "lights_on")
    }
    hypnogram = add_lights_marks(hypnogram, list(stated), np.array(list(stated.values()), float))
    # Only the time of day, since anonymising often changes the recording's date.
    seconds = time_of_day(contents.facts.get("start", ""))
    return hypnogram if seconds is None else replace(hypnogram, start=StartTime(seconds))
