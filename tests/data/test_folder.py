import datetime
import json
import logging
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from helpers import noise, write_edf

from hypnotorch import HypnotorchError
from hypnotorch.data.sources import pairing
from hypnotorch.data.sources.folder import Folder
from hypnotorch.data.sources.manifest import read_manifest
from hypnotorch.data.sources.subjects import join_nights

STAGES = [(0, 30, "Sleep stage W"), (30, 30, "Sleep stage 2")]


@pytest.fixture
def said(caplog, monkeypatch):
    """Return what has been logged, whatever handlers a command has left behind."""
    logger = logging.getLogger("hypnotorch")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)
    caplog.set_level(logging.INFO, "hypnotorch")
    return lambda: caplog.text


def folder_with(*names):
    for name in names:
        path = Path("psg", name)
        if name.endswith(".edf") and "Hypnogram" not in name:
            write_edf(path, {"EEG": noise(60)})
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("{}" if name.endswith(".json") else "W\nN1\n")
    return Folder(root=Path("psg"))


def test_hypnograms_are_paired_and_subjects_named():
    source = folder_with(
        *("SC4071E0-PSG.edf", "SC4071EC-Hypnogram.edf", "SC4072E0-PSG.edf"),
        *(
            "sub-3/sub-3_ses-1_eeg.edf",
            "sub-3/sub-3_ses-1_events.tsv",
            "sub-3/sub-3_ses-1_eeg.json",
        ),
        *(
            "edfs/shhs-1.edf",
            "xml/shhs-1-nsrr.xml",
            "edfs/shhs-10.edf",
            "SN1.edf",
            "sn1_sleepscoring.txt",
        ),
    )
    assert {n.name: (n.subject, [h.name for h in n.hypnograms]) for n in source.find()} == {
        "SC4071E0": ("SC07", ["SC4071EC-Hypnogram.edf"]),
        "SC4072E0": ("SC07", []),
        "sub-3_ses-1": ("sub-3", ["sub-3_ses-1_events.tsv"]),
        "shhs-1": ("shhs-1", ["shhs-1-nsrr.xml"]),
        "shhs-10": ("shhs-10", []),
        "SN1": ("SN1", ["sn1_sleepscoring.txt"]),
    }


def test_equal_names_in_two_folders_keep_their_own_hypnograms():
    nights = folder_with("a/night.edf", "a/night.txt", "b/night.edf").find()
    assert [(n.subject, len(n.hypnograms)) for n in nights] == [
        ("a/night.edf", 1),
        ("b/night.edf", 0),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "recording,subject\na.edf,Zoë\nb.edf,Zoë\nc.edf,7\n",
        "Cohort list;;\n\n Subject ID ;Night;File name\r\n"
        "Zoë;1;A.EDF\r\n;;\r\n zoë ;2;b\r\n7;1;.\\c.edf\r\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_manifest_joins_the_nights_of_a_subject(text, encoding):
    source = folder_with("a.edf", "b.edf", "c.edf")
    Path("psg/manifest.csv").write_bytes(text.encode(encoding))
    assert Counter(night.subject for night in source.find()) == {"Zoë": 2, "7": 1}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("z.edf,1", "'z.edf', which is not a recording"),
        ("a.edf,1\na.edf,2", "twice"),
        ("a.edf,\nb.edf,2", "without a recording or a subject"),
    ],
)
def test_a_faulty_manifest_is_refused(rows, cause):
    source = folder_with("a.edf", "b.edf")
    Path("psg/manifest.csv").write_text(f"file,subject\n{rows}")
    with pytest.raises(HypnotorchError, match=cause):
        source.find()


def test_a_models_own_output_is_never_taken_for_labels(cli, trained, nights):
    write_edf("psg/a.edf", {"C3": noise(90), "C4": noise(90, seed=1)})
    cli("score", "psg", "--model", trained, "--out", "psg/scored", "--channels", "C3", "C4")
    assert [night.hypnograms for night in Folder(root=Path("psg")).find()] == [()]


def test_leading_zeros_make_no_new_subject_and_a_named_hypnogram_wins():
    source = folder_with("a.edf", "a.txt", "b.edf", "again.txt")
    Path("psg/manifest.csv").write_text("recording_id,subject,hypno\na,P01,again.txt\nb,p1,n/a")
    assert [(n.subject, n.hypnograms) for n in source.find()] == [
        ("P01", (Path("psg/again.txt"),)),
        ("P01", ()),
    ]


def test_an_unreadable_file_is_named_and_the_rest_is_kept(cli, nights):
    shutil.copytree(nights, "psg")
    Path("psg/SC4011E0-PSG.edf").write_bytes(b"0       broken")
    command = ("prepare", "data=folder", "data.root=psg", "model=chambon")
    message = cli(*command, fails=True).err
    assert "SC4011E0-PSG.edf cannot be read: its header is cut off" in message
    assert len(list(Path("data/cache").glob("*.h5"))) == 4
    assert "4 simulated nights" in cli(*command, "data.skip_unreadable=true").err


def paired(**options):
    return {n.name: [h.name for h in n.hypnograms] for n in Folder(root="psg", **options).find()}


def test_masss_stages_are_found_beside_its_other_annotations():
    folder_with("01-03-0001 PSG.edf")
    write_edf("psg/01-03-0001 Base.edf", {}, annotations=STAGES)
    write_edf("psg/01-03-0001 Annotations.edf", {}, annotations=[(3, 1, "Spindle")])
    assert paired() == {"01-03-0001": ["01-03-0001 Annotations.edf", "01-03-0001 Base.edf"]}
    assert paired(join_nights=False) == {"01-03-0001": ["01-03-0001 Annotations.edf"]}


def test_rarer_forms_are_paired_except_for_an_earlier_run():
    files = ["a.rml", "b.vmrk", "c.annot", "d.eannot", "e.vis", "f.npy", "g.mat", "h.json"]
    folder_with(*files, *(f"{name[0]}.edf" for name in files))
    np.save("psg/f.npy", [0, 2])
    scipy.io.savemat("psg/g.mat", {"stages": [0.0, 2.0], "rate": 100})
    records = {"scorer": "Somebody Else", "epochs": [{"stage": "W"}, {"stage": "N2"}]}
    Path("psg/h.json").write_text(json.dumps(records))
    assert paired() == {name[0]: [name] for name in files}
    assert not any(paired(join_nights=False).values())


def test_signals_markers_and_sidecars_are_not_hypnograms():
    folder_with("a.edf", "b.edf", "c.vhdr", "c.vmrk", "c.eeg", "d.set", "d.fdt")
    np.save("psg/a.npy", noise(60))
    scipy.io.savemat("psg/b.mat", {"eeg": noise(60), "kinds": [1, 2]})
    Path("psg/a.json").write_text(json.dumps({"TaskName": "sleep staging", "Band": [0.3, 35]}))
    assert paired() == {"a": [], "b": [], "c": [], "d": []}


def test_a_rarer_form_never_competes_with_stages_that_were_found():
    folder_with("a.edf", "a.txt", "a.rml", "b.annot", "c.edf", "c_base.edf", "c_base.txt")
    write_edf("psg/b.edf", {"EEG": noise(60)}, annotations=STAGES)
    assert paired() == {"a": ["a.txt"], "b": [], "c": [], "c_base": ["c_base.txt"]}


def test_unpaired_files_that_hold_stages_are_named():
    source = folder_with("a.edf", "b.edf", "b.txt", "first.txt")
    Path("psg/coded.txt").write_text("0\n5\n7\n")
    Path("psg/notes.txt").write_text("Recorded at home.\n")
    assert source.explain_unpaired() == (
        f"There are stages in {Path('psg/coded.txt')} and {Path('psg/first.txt')}, "
        "which no recording's name matches."
    )
    Path("psg/manifest.csv").write_text("recording,hypnogram\na,first.txt\nb,coded.txt\n")
    assert Folder(root="psg").explain_unpaired() == ""


def test_few_unpaired_files_are_opened(monkeypatch):
    opened = []
    monkeypatch.setattr(pairing, "read_hypnogram", opened.append)
    folder_with("a.edf", "z_hypnogram.txt", *(f"{i}.txt" for i in range(200))).explain_unpaired()
    assert len(opened) <= 40 and Path("psg/z_hypnogram.txt") in opened


@pytest.mark.parametrize(
    ("layout", "first", "second"),
    [
        ("{who}_{when}", "night1", "night2"),
        ("{who}{when}-PSG", "Night_01", "Night_02"),
        ("{who}{when}", "N1", "N2"),
        ("{who}-{when}", "v1", "V2"),
        ("{who} {when}", "(day 1)", "(day 2)"),
        ("{who}_{when}_eeg", "ses-1", "ses-2"),
        ("{who}_{when}", "session_A", "session_B"),
        ("{who}_{when}", "baseline", "follow-up"),
        ("{who}_{when}", "pre", "post"),
        ("{who}{when}", "", "_night2"),
        ("{who}_{when}", "night1_2021-03-04", "night2_2021-03-05"),
        ("{when}-{who}", "visit1", "visit2"),
        ("{who}/{when}", "night1", "night2"),
        ("edfs/{who}/{when}/psg", "night1", "night2"),
        ("{when}/{who}", "night1", "night2"),
        ("{when}/{who}_{when}", "visit1", "visit2"),
        ("{who}/{who}_{when}", "n1", "n2"),
    ],
)
def test_the_nights_of_one_person_are_joined(layout, first, second):
    truth = {
        Path(layout.format(who=who, when=when) + ".edf"): who
        for who in ("P01", "P02")
        for when in (first, second)
    }
    assert join_nights(list(truth)) == truth


@pytest.mark.parametrize(
    "names",
    [
        "p1 p2",
        "ucddb018 ucddb022",
        "shhs1-200001 shhs1-200002",
        "01-03-0001 01-03-0002",
        "n1 n2 nfle1 nfle2",
        "cap_n1 cap_n2",
        "SN1 SN2",
        "night1 night2",
        "edfs/psg_night1 edfs/psg_night2",
        "site1_n1 site1_n2 site2_n1",
        "exp2_n1 exp2_n2 exp2_n10",
        "mros-visit1-aa0001 mros-visit1-aa0002",
        "baseline_1 baseline_2",
        "baseline1 baseline2",
        "north/P01_night1 south/P01_night1",
        "P01_night1 P02_night2",
        "bed2_20210304 bed2_20210305",
        "Monday1 Monday2",
    ],
)
def test_different_people_are_not_joined(names):
    assert join_nights([Path(f"{name}.edf") for name in names.split()]) == {}


def test_folders_tell_namesakes_apart_where_their_nights_would_clash():
    truth = {
        Path(f"{site}/P01_night{night}.edf"): f"{site}/P01"
        for site in ("north", "south")
        for night in (1, 2)
    }
    assert join_nights(list(truth)) == truth


def test_joining_is_announced_and_can_be_turned_off(said):
    names = ["alice_night1", "alice_night2", "bob_night1", "carol"]
    nights = folder_with(*(f"{name}.edf" for name in names)).find()
    assert [n.subject for n in nights] == ["alice", "alice", "bob", "carol"]
    assert [(n.name, n.cohort) for n in nights] == [(name, None) for name in names]
    assert "alice_night1.edf and alice_night2.edf are alice" in said()
    assert [n.subject for n in Folder(root="psg", join_nights=False).find()] == names


def with_manifest(text, **options):
    folder_with("a.edf", "b.edf", "c.edf")
    Path("psg/manifest.csv").write_text(text, encoding="utf-8")
    return Folder(root="psg", **options).find()


@pytest.mark.parametrize(
    "cell", ["EEG 2;EEG(sec)", "EEG\xa02 | EEG(sec)", '"EEG 2, EEG(sec)"', "['EEG 2'; 'EEG(sec)']"]
)
def test_a_manifest_of_channels_needs_no_subjects_and_not_every_file(cell):
    nights = with_manifest(f"File,Channel names\na.edf,{cell}\nb.edf,{cell}\n")
    labels = ("EEG 2", "EEG(sec)")
    assert [(n.subject, n.channels) for n in nights] == [("a", labels), ("b", labels), ("c", ())]


def test_a_stage_map_serves_its_own_cohort():
    nights = with_manifest('file,id,cohort,stage map\na,,X,\nb,,x,"0=W,5=R"\nc,,Y,\n')
    assert [(n.name, n.cohort, n.stage_map) for n in nights] == [
        ("X/a", "X", "0=W,5=R"),
        ("X/b", "X", "0=W,5=R"),
        ("Y/c", "Y", None),
    ]


def test_of_several_stage_maps_none_is_guessed(said):
    nights = with_manifest("file,stage_map\na,5=R\nb,5=W\n")
    assert [n.stage_map for n in nights] == ["5=R", "5=W", None]
    assert "several stage maps" in said()


def test_one_name_in_two_cohorts_of_one_folder_is_warned_of(caplog):
    with_manifest("file,subject,cohort\na,P01,base\nb,P01,drug\nc,P02,drug\n")
    (record,) = [record for record in caplog.records if "can leak" in record.message]
    assert record.levelname == "WARNING"


def test_a_cohort_column_parts_namesakes_except_for_an_earlier_run(said):
    text = "file,subject,cohort,channels\na,P01,X,6\nb,P1,Y,6\nc,p01,,6\n"
    assert [n.subject for n in with_manifest(text)] == ["X/P01", "Y/P1", "Y/P1"]
    earlier = with_manifest(text, join_nights=False)
    assert {(n.subject, n.cohort, n.channels) for n in earlier} == {("P01", None, ())}
    assert "ignores the columns cohort and channels" in said()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (("23:10", "6:45:30"), ("23:10", "06:45:30")),
        (("11:10 PM", "12:45 am"), ("23:10", "00:45")),
        ((0, 28800.5), ("0", "28800.5")),
        ((60, None), ("60", None)),
        (
            (datetime.time(23, 10), datetime.datetime(2021, 3, 5, 6, 45)),
            ("23:10:00", "2021-03-05 06:45:00"),
        ),
        ((datetime.timedelta(hours=23), datetime.timedelta(hours=30)), ("23:00:00", "06:00:00")),
        ((0.9375, 0.28125), ("22:30:00", "06:45:00")),
    ],
)
def test_lights_come_out_as_clock_times_or_seconds(cells, expected):
    source = folder_with("a.edf")
    book = openpyxl.Workbook()
    book.active.append(["Recording", "Lights Out", "LightsOn (s)"])
    book.active.append(["a", *cells])
    book.save("psg/manifest.xlsx")
    assert [(n.lights_off, n.lights_on) for n in source.find()] == [expected]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("file,stage_map\na,0=W,5=R", "Put quotes"),
        ("file,stage_map\na,AASM", "row of a: 'AASM' is no stage map"),
        ("file,lights_off\na,23.10", "two ways"),
        ("file,lights_on\na,0645", "two ways"),
        ("file,channels,Channels\na,C3,C4", "several channels columns"),
    ],
)
def test_an_unclear_cell_is_refused(text, cause):
    with pytest.raises(HypnotorchError, match=cause):
        with_manifest(text)


def test_a_column_that_looks_meaningful_is_not_ignored_in_silence(said):
    with_manifest("file,subject,age,Site,lights off (min),montage\na,1,30,X,5,C3")
    assert all(
        f"'{title}' is ignored" in said() for title in ("Site", "lights off (min)", "montage")
    )
    assert "'age'" not in said()
    with_manifest("file,ID,channels\na,1,C3")
    assert "'ID' is ignored. If that is what it holds, call it 'subject'" in said()


def test_the_sources_load_no_heavy_library():
    code = (
        "import sys, hypnotorch.data.splits\n"
        "from hypnotorch.data.sources import folder, simulated, sleep_edf\n"
        "print(*{'torch', 'scipy', 'mne', 'edfio', 'requests'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_a_line_break_in_a_manifests_cell_parts_a_list_and_is_refused_in_a_name():
    path = Path("manifest.csv")
    path.write_text('recording,subject,channels\na.edf,P1,"C3\r\nC4"\nb.edf,P2,C3\n')
    assert read_manifest(path)[0].channels == ("C3", "C4")
    path.write_text('recording,subject,channels\na.edf,"P1\n2",C3\nb.edf,P2,C3\n')
    with pytest.raises(HypnotorchError, match="line break"):
        read_manifest(path)
