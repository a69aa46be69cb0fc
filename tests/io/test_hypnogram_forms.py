"""Forms that need more than their text, the messages about them, and the limits."""

import csv
import datetime
import json
import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from helpers import noise, read_csv, write_edf
from hypnogram_forms import CODES, LAYOUTS, NIGHT, RATER, RML, names, read, table
from hypothesis import assume, given
from hypothesis import strategies as st

from hypnotorch import HypnotorchError
from hypnotorch.experiments.keys import config_key
from hypnotorch.io import limits
from hypnotorch.io.hypnograms import (
    HypnogramOptions,
    NoStagesError,
    parse_stage_map,
    place_on_recording,
    read_annotated_stages,
    read_hypnogram,
)
from hypnotorch.io.hypnograms.vocabulary import named_stage
from hypnotorch.io.recordings import open_recording
from hypnotorch.io.tables import read_sheets
from hypnotorch.naming import spelling

pytestmark = pytest.mark.usefixtures("with_flags")

MARKERS = table(
    "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
    "Mk0=New Segment,,1,1,0\nMk0=Stimulus,S  1,3001,1,0",
    "Mk{n}=SleepStage,{x},{p},3000,0",
)
IN_SAMPLES = {
    "brainvision": MARKERS,
    "eeglab": table("number\tlatency\ttype\tduration", "{n}\t{p}\t{x}\t3000"),
    "called onsets": table("onset,stage", "{p},{x}"),
    "from zero": table("sample,stage", "{s}00,{x}"),
    "no header": table("", "{p},{x}"),
}


def recording(seconds=360, **arguments):
    return open_recording(write_edf("a.edf", {"EEG": noise(seconds)}, **arguments))


def message(text, **options):
    with pytest.raises(HypnotorchError) as caught:
        read(text, **options)
    return str(caught.value)


# When the recording of each begins, if not at ten to midnight.
BEGINS = {
    "event_in_unscored_epoch.txt": (2020, 1, 1, 23),
    "saved_times.xml": (2020, 1, 1, 23),
    "unix_seconds.csv": (2023, 11, 14, 23, 13, 30),  # an hour east of Greenwich
    "unix_milliseconds.json": (2023, 11, 14, 17, 13, 30),
}


def test_every_made_file_gives_the_answer_in_its_table(real, cli):
    for row in read_csv(real / "made" / "hypnograms.tsv", "\t"):
        path, flags = real / "made" / "hypnograms" / row["file"], shlex.split(row["flags"])
        if row["file"] == "zurich.vis":
            assert "change of stage" in cli("inspect", path, *flags, fails=True).err
            continue
        expected = {name: int(row[name]) for name in ("W", "N1", "N2", "N3", "R")}
        first = int(row["first_stage_seconds"])
        begin = datetime.datetime(*BEGINS.get(row["file"], (2020, 1, 1, 23, 50)))
        unlisted = {"rdann.txt": 4, "event_in_unscored_epoch.txt": 1}.get(row["file"], 0)
        night = recording(first + 30 * (sum(expected.values()) + unlisted), start=begin)
        found = json.loads(cli("inspect", path, "--json", "--recording", "a.edf", *flags).out)
        assert {name: found["counts"][name] for name in expected} == expected, path

        given = dict(zip(flags[::2], flags[1::2], strict=True))
        options = HypnogramOptions(
            stage_column=given.get("--stage-column"),
            stage_map=parse_stage_map(given.get("--stage-map", "")),
            epoch_seconds=float(given.get("--epoch-seconds", 0)) or None,
        )
        placed = place_on_recording(read_hypnogram(path, options, night), night, "", options)
        assert placed.origin + 30 * np.flatnonzero(placed.stages >= 0)[0] == first, path
        assert (placed.stages >= 0).sum() == sum(expected.values()), path
        assert placed.stages[-1] >= 0 or not unlisted, path
        assert ("UTC" in " ".join(placed.notes)) == path.name.startswith(("unix", "saved")), path


@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("per_volume.tsv", "how long a row is.*'volume'.*--epoch-seconds 2"),
        ("per_second.txt", "multiple of 30 rows.*--epoch-seconds 1"),
        ("two_scorers_long.csv", "--stage-column first or --stage-column second"),
    ],
)
def test_a_made_file_that_is_unclear_is_asked_about(real, cli, name, question):
    for flags in ([], ["--keep-epochs"]):
        said = cli("inspect", real / "made/hypnograms" / name, *flags, fails=True).err
        assert re.search(question, said)


def test_the_runs_or_the_recording_can_speak_against_a_row_being_an_epoch(real):
    rows = np.repeat(["W", "N1", "N2", "N3"] * 4, np.arange(14, 30))
    assert "shorter than 15 rows" in message("\n".join(rows))
    Path("a.csv").write_text("epoch,stage\n" + "".join(f"{i},{x}\n" for i, x in enumerate(NIGHT)))
    with pytest.raises(HypnotorchError, match="--epoch-seconds 10"):
        read_hypnogram(Path("a.csv"), recording=recording(10 * len(NIGHT)))
    for path in (real / "scorers/dodh").glob("*/*.json"):  # Real lists are never asked about.
        assert read_hypnogram(path).row_seconds == 30


def test_a_column_that_holds_times_is_never_ignored():
    assert "no usable onsets" in message(table("where,stage", "at {t:%H:%M:%S} or so,{x}"))


def test_scorers_who_take_turns_and_a_mask_for_each_stage_are_one_scoring():
    rows = [f"{30 * i},{x},{'ab'[i > 5]}" for i, x in enumerate(NIGHT)]
    assert names(read("\n".join(["onset,stage,scorer", *rows]))) == NIGHT
    titles = ["W", "N1", "N2", "N3", "R"]
    rows = [",".join(str(int(x == title)) for title in titles) for x in NIGHT]
    assert names(read("\n".join([",".join(titles), *rows]))) == NIGHT
    scipy.io.savemat("a.mat", {"masks": {t: np.repeat(np.equal(NIGHT, t), 3000) for t in titles}})
    assert names(read_hypnogram(Path("a.mat"))) == NIGHT


def test_the_code_of_an_artefact_is_unscored():
    assert names(read("0\n1\n-2\n2\n4")) == ["W", "N1", "?", "N2", "R"]


TIMED = {
    "durations": ("onset,duration,description\n5,3,Arousal", "{s},30,{x}"),
    "onsets": ("onset,event\n5,Arousal", "{s},{x}"),
    "clock": ("Time,Sleep Stage", "{t:%H:%M:%S},{x}"),
    "epoch numbers": ("Epoch,Label,HR", "{n},{x},6{i}"),
    "no header": ("", "{s},{e},{x}"),
    "aligned": ("latency    type", "{s:<10} {x}"),
    "luna": ("class\tinstance\tchannel\tstart\tstop\tmeta", "{x}\t.\t.\te:{n}\t.\t."),
    "json": ("", '{{"start": {s}, "end": {e}, "label": "{x}"}}'),
}
WORDS = st.sampled_from(["light", "bad", "end", "start", "record", "position", "drowsy"])
LABELS = st.lists(WORDS | st.text("bcdefghijkpqz", min_size=2, max_size=8), min_size=1, max_size=3)


@pytest.mark.parametrize("layout", TIMED)
@given(epoch=st.integers(0, 11), words=LABELS, everywhere=st.booleans(), changes=st.booleans())
def test_a_stage_renamed_to_any_words_is_asked_about(layout, epoch, words, everywhere, changes):
    label = " ".join(words)
    assume(named_stage(label) in (None, "Light", "Deep"))
    night = [label if everywhere and x == NIGHT[epoch] else x for x in NIGHT]
    night[epoch] = label
    lines = table(*TIMED[layout], night).splitlines()
    if changes and layout in ("onsets", "clock", "aligned"):
        repeated = [i - 12 for i in range(1, 12) if night[i] == night[i - 1]]
        lines = [line for i, line in enumerate(lines, -len(lines)) if i not in repeated]
    assert f"'{label}'" in message("\n".join(lines))


@pytest.mark.parametrize("duration", [None, 30])
def test_an_unknown_annotation_is_asked_about_only_where_it_fills_an_epoch(duration):
    stages = [(60 + 30 * i, duration, x) for i, x in enumerate(NIGHT)]
    notes = [(0, None, "Subject is reading"), (30, duration, "Eyes closed"), (125, 3, "Cough")]
    assert names(read_annotated_stages(recording(420, annotations=stages + notes))) == [
        "?",
        "?",
        *NIGHT,
    ]
    stages[5] = (210, duration, "Bad light")
    with pytest.raises(HypnotorchError, match="'Bad light' at 210 s"):
        read_annotated_stages(recording(420, annotations=stages))


def test_a_note_among_changes_of_stage_can_be_ignored():
    text = "onset,event\n0,W\n60,N2\n90,Door\n150,R\n180,R"
    assert "ignore" in message(text)
    assert names(read(text, stage_map={"Door": "ignore"})) == ["W", "W", "N2", "N2", "N2", "R", "R"]


def test_one_remark_in_a_recording_is_no_scoring():
    with pytest.raises(NoStagesError):
        read_annotated_stages(recording(annotations=[(0, None, "Video on"), (40, None, "awake")]))


@pytest.mark.parametrize("word", ["No Stage", "Bewegung", "STAGE - NO STAGE", "MT", "Inconclusive"])
def test_usual_words_for_unscored_are_known(word):
    assert names(read(f"0   W\n30  {word}\n60  R\n90  R")) == ["W", "?", "R", "R"]


@pytest.mark.parametrize("layout", IN_SAMPLES)
def test_positions_in_samples_take_the_recordings_rate(layout):
    assert "sampling rate is needed" in message(IN_SAMPLES[layout])
    hypnogram = read(IN_SAMPLES[layout], recording=recording())
    assert (names(hypnogram), hypnogram.origin) == (NIGHT, 0)


def test_markers_take_the_rate_from_their_header_file():
    Path("h.vhdr").write_text("[Common Infos]\nSamplingInterval=10000\n")
    assert names(read(MARKERS)) == NIGHT


def test_numbers_of_no_shown_unit_are_not_taken_for_seconds():
    assert "seconds, epochs or samples" in message("1 W\n10 N1\n13 N2\n31 N3\n43 R")


def test_minutes_and_seconds_are_not_taken_for_hours_and_minutes():
    assert "hh:mm:ss" in message("time,stage\n00:00,W\n01:30,N1\n03:00,N2\n07:30,R")


def test_epochs_of_twenty_seconds_in_xml_are_not_taken_for_epoch_numbers():
    text = re.sub(r">(\d+)</epoch_", lambda m: f">{int(m[1]) * 2 // 3}</epoch_", LAYOUTS["wonambi"])
    assert "--epoch-seconds 20" in message(text)
    assert len(read(text, epoch_seconds=20).stages) == 8


def test_a_stated_epoch_length_is_not_passed_over():
    assert "--epoch-seconds 20" in message(json.dumps({"epoch_length": 20, "stages": NIGHT}))


def test_a_tie_goes_to_the_earlier_part_and_is_counted():
    hypnogram = read("R\nW\nN3\nN2\nW\nR\nN1\nN1", epoch_seconds=15)
    assert names(hypnogram) == ["R", "N3", "W", "N1"]
    assert "3 ties" in hypnogram.notes[0]


def test_an_open_last_stage_ends_with_the_recording_or_the_lights():
    text = "onset,event\n0,W\n60,N2\n180,R"
    assert names(read(text))[6:] == ["R"]
    assert names(read(text, recording=recording()))[6:] == ["R"] * 6
    assert names(read(text + "\n275,Lights on", recording=recording()))[6:] == ["R"] * 3


def test_dates_of_1970_are_times_into_the_recording():
    text = "onset,duration,description\n1970-01-01 00:01:00,60.0,W\n1970-01-01 00:02:00,30.0,R"
    assert names(place_on_recording(read(text), recording(150), "")) == ["?", "?", "W", "W", "R"]


@pytest.mark.parametrize("folder", [".", "sub-1/eeg"])
def test_a_sidecar_explains_codes_and_leaves_the_rest_to_ask(folder):
    levels = {
        "1": "Wakefulness",
        "2": {"Description": "REM"},
        "3": "Light sleep (N1)",
        "7": "Other",
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path("dataset_description.json").write_text("{}")
    Path("task-sleep_events.json").write_text(json.dumps({"value": {"Levels": levels}}))
    path = Path(folder, "sub-1_task-sleep_events.tsv")
    path.write_text("onset\tduration\tvalue\n0\t30\t1\n30\t30\t3\n60\t30\t2\n")
    assert names(read_hypnogram(path)) == ["W", "N1", "R"]
    path.write_text("onset\tduration\tvalue\n0\t30\t1\n30\t30\t4\n")
    with pytest.raises(HypnotorchError, match="'4='"):
        read_hypnogram(path)


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_numpy_and_matlab_lists_are_read(shape):
    np.save("h.npy", np.reshape(NIGHT, shape))
    codes = np.reshape(CODES, shape).astype(float)
    scipy.io.savemat("h.mat", {"x": codes, "fs": 100}, do_compression=True)
    scipy.io.savemat("s.mat", {"night": {"stages": codes, "hr": np.arange(50.5, 90)}})
    for name in ("h.npy", "h.mat", "s.mat"):
        assert names(read_hypnogram(Path(name))) == NIGHT


@pytest.mark.parametrize(
    "array", [np.array(NIGHT, object), np.random.default_rng(0).dirichlet([1] * 5, 12), np.zeros(0)]
)
def test_pickles_and_probabilities_are_refused(array):
    np.save("h.npy", array)
    with pytest.raises(HypnotorchError, match=r"h\.npy"):
        read_hypnogram(Path("h.npy"))


def test_an_eeglab_file_in_matlabs_hdf5_format_is_read():
    eeglabio = pytest.importorskip("eeglabio.raw")
    events = [np.array(NIGHT), np.arange(12) * 30.0, np.full(12, 30.0)]
    signals = np.stack([noise(360), noise(360, seed=1)]) * 1e-6
    eeglabio.export_set("a.set", signals, 100, ["C3", "C4"], annotations=events, fmt="v7.3")
    night = open_recording(Path("a.set"))
    assert night.read(1, 0, 500) == pytest.approx(signals[1, :500] * 1e6, abs=1e-3)
    assert names(read_annotated_stages(night)) == NIGHT


def test_one_of_several_scorers_or_sheets_can_be_chosen():
    other = RATER.replace("anna", "Dr Bert").replace(">N1<", ">W<")
    text = f"<annotations>{RATER}{other}</annotations>"
    assert "--stage-column anna or --stage-column 'Dr Bert'" in message(text)
    assert names(read(text, stage_column="Dr Bert"))[2] == "W"
    assert names(read(RML, stage_column="MachineStaging"))[:3] == ["?", "W", "W"]

    book = openpyxl.Workbook()
    for row in [("Stage", "Minutes"), ("W", 2), ("N2", 1.5), ("R", 1)]:
        book.active.append(row)
    sheet = book.create_sheet("Epochs")
    for row in enumerate(NIGHT, start=1):
        sheet.append(row)
    book.save("h.xlsx")
    assert names(read_hypnogram(Path("h.xlsx"))) == NIGHT


@pytest.mark.parametrize("label", ["-2", "Tief, sehr", "it's $5", "a=b"])
def test_a_suggested_map_is_blank_and_works_once_filled_in(label, cli):
    Path("h.txt").write_text(f"onset\tstage\n0\tW\n30\t{label}\n60\tN2\n90\tQ\n")
    given = [] if label == "-2" else ["--stage-map", "Q=R"]
    error = " ".join(cli("inspect", "h.txt", *given, fails=True).err.split())
    flag = shlex.split(re.search(r"--stage-map[ =]'[^']*'", error)[0])
    assert "After each =" in " ".join(cli("inspect", "h.txt", *flag, fails=True).err.split())
    flag[-1] += "N3" if given else "N3,Q=R"
    counts = json.loads(cli("inspect", "h.txt", "--json", *flag).out)["counts"]
    assert counts == {"W": 1, "N1": 0, "N2": 1, "N3": 1, "R": 1, "?": 0}


def test_suggested_config_keys_are_valid_overrides():
    from hydra.core.override_parser.overrides_parser import OverridesParser

    with spelling(config_key):
        error = message("onset,Stage A,Stage (B)\n0,W,W\n30,N1,N2") + message("0\n7\n")
    overrides = [shlex.split(found)[0] for found in re.findall(r"'data\.[^']*'", error)]
    values = [o.value() for o in OverridesParser.create().parse_overrides(overrides)]
    assert values == ["Stage A", "Stage (B)", "0=,7="]


def test_the_advised_offset_and_epoch_length_are_the_right_ones():
    night = recording(420, start=datetime.datetime(2001, 1, 1, 23, 57))
    with pytest.raises(HypnotorchError, match="--hypnogram-offset 60 "):
        place_on_recording(read(LAYOUTS["iso"]), night, "")
    placed = place_on_recording(read(LAYOUTS["iso"]), night, "", HypnogramOptions(offset=60))
    assert names(placed) == ["?", "?", *NIGHT]
    with pytest.raises(HypnotorchError, match="--epoch-seconds 5"):
        place_on_recording(read("W\n" * 84), night, "")


def test_inspect_says_how_it_read_a_file(cli):
    Path("h.csv").write_text(table("Time (min),Event,Scorer\n0.2,Cough,me", "{m},{x},me"))
    assert json.loads(cli("inspect", "h.csv", "--json").out)["reading"] == {
        "form": "text",
        "stages": "column 'Event'",
        "times": "column 'Time (min)'",
        "unit": "minutes",
        "ignored_columns": "'Scorer'",
        "ignored_labels": "'Cough' (1)",
    }
    assert "Unit: minutes" in cli("inspect", "h.csv").out


@pytest.mark.parametrize(
    "text",
    ["[" + "0," * 2000 + "0]", "W," * 2000, "W " * 2000, "<a>" + "<b/>" * 2000 + "</a>"],
    ids=["json", "commas", "spaces", "xml"],
)
def test_entries_count_as_rows_against_the_limit(text, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    assert "limit of 1,000" in message(text)


def test_a_long_table_that_spans_too_much_is_refused_by_its_beginning():
    rows = "".join(f"{30 * i},W\n" for i in range(170_000))
    assert "spans over 14" in message(f"onset,stage\n{rows}")


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifests_rows_survive_its_encoding_and_separator(separator, encoding):
    rows = [["recording", "stage_map"], ["é 1.edf", "0=W,1=R"], ["b.edf", ""]]
    lines = [separator.join(f'"{cell}"' if "," in cell else cell for cell in row) for row in rows]
    Path("m.csv").write_bytes("\r\n\r\n".join(lines).encode(encoding))
    assert read_sheets(Path("m.csv")) == [rows]


@pytest.mark.parametrize("saved_as", ["printed", "\t", ",", ";", "xlsx"])
def test_aligned_columns_keep_their_times_after_a_spreadsheet_has_saved_them(saved_as):
    rows = [["      Time   Sample #  Type  Sub Chan  Num", "Aux"]]
    for epoch, stage in ((0, "W"), (1, "1"), (2, "2"), (5, "R"), (6, "R")):
        time = f"{epoch // 2}:{epoch % 2 * 30:02}.000"
        rows.append([f'{time:>12} {epoch * 7500:8}     "    0    0    0', stage])
    path = Path("h.xlsx" if saved_as == "xlsx" else "h.txt")
    if saved_as == "printed":
        path.write_text("\n".join(map("\t".join, rows)))
    elif saved_as == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        with path.open("w", newline="") as file:
            csv.writer(file, delimiter=saved_as).writerows(rows)
    assert read_hypnogram(path).stages.tolist() == [0, 1, 2, -1, -1, 4, 4]


@pytest.mark.parametrize("separator", ",\t")
def test_two_spaces_between_a_date_and_a_time_do_not_part_them(separator):
    rows = [["Time", "Stage"], ["2024-03-01  23:00:00", "W"], ["2024-03-01  23:00:30", "N1"]]
    Path("h.txt").write_text("\n".join(map(separator.join, rows)))
    assert read_sheets(Path("h.txt")) == [rows]


def test_a_table_that_goes_on_to_another_subject_is_refused():
    rows = [f"{subject},{stage}" for subject in ("P1", "P2") for stage in NIGHT]
    assert "several nights: its column 'subject' has P1 and P2" in message(
        "\n".join(["subject,stage", *rows])
    )
    assert names(read("\n".join(["subject,stage", *rows[: len(NIGHT)]]))) == list(NIGHT)


def test_a_column_that_tells_day_from_night_is_no_second_night():
    rows = [f"{30 * i},{int(i > 4)},{stage}" for i, stage in enumerate(NIGHT)]
    assert names(read("\n".join(["onset,night,stage", *rows]))) == list(NIGHT)


def clocked(form, begin, n_epochs=480):
    """A table with a row for each epoch, and its stages."""
    stages = [NIGHT[epoch % len(NIGHT)] for epoch in range(n_epochs)]
    start = datetime.datetime.fromisoformat(f"2024-03-01 {begin}")
    times = [start + datetime.timedelta(seconds=30 * epoch) for epoch in range(n_epochs)]
    return ["time,stage", *(f"{t:{form}},{s}" for t, s in zip(times, stages, strict=True))], stages


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("%I:%M:%S", "12-hour clock"),
        ("%Y-%m-%d %I:%M:%S", "12-hour clock"),
        ("%H%M%S", "without colons"),
        ("%Y%m%d%H%M%S", "without colons"),
    ],
)
def test_clock_times_that_would_be_misread_are_refused(form, cause):
    assert cause in message("\n".join(clocked(form, "22:30")[0]))


@pytest.mark.parametrize(
    ("form", "begin"), [("%I:%M:%S %p", "22:30"), ("%H:%M:%S", "22:30"), ("%H:%M:%S", "01:00")]
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_long_night_on_a_clear_clock_is_read(form, begin, order):
    (header, *rows), stages = clocked(form, begin, n_epochs=1400)
    assert names(read("\n".join([header, *rows[::order]]))) == stages


def test_seconds_that_could_be_clock_times_stay_seconds():
    onsets = [0, 30, 120, 150, 210, 240, 300, 330]
    rows = [f"{onset},30,N2" for onset in onsets]
    stages = read("\n".join(["onset,duration,stage", *rows])).stages
    assert (30 * np.flatnonzero(stages == 2)).tolist() == onsets


def test_a_gap_between_the_ends_of_epochs_is_unscored_and_between_those_of_bouts_is_not():
    epochs = [f"{30 * (epoch + 1)},N2" for epoch in (*range(2, 12), *range(15, 20))]
    expected = [-1] * 2 + [2] * 10 + [-1] * 3 + [2] * 5
    assert read("\n".join(["end,stage", *epochs])).stages.tolist() == expected
    assert names(read("end,stage\n60,W\n90,N1\n180,N2")) == ["W", "W", "N1", "N2", "N2", "N2"]
