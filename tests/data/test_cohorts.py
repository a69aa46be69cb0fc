from pathlib import Path

import pytest
from helpers import noise, write_edf

from hypnotorch import HypnotorchError
from hypnotorch.data.sources.folder import Folder
from hypnotorch.data.sources.simulated import Simulated
from hypnotorch.data.sources.source import cohorts_of, match_subjects
from hypnotorch.data.splits import SplitOptions

COHORTS = {name: [f"{name}/sub-{i:02}" for i in range(10)] for name in ("A", "x/psg", "y/psg")}
EVERYONE = [subject for members in COHORTS.values() for subject in members]


def write(*names):
    for name in names:
        write_edf(name, {"EEG": noise(60)})


def test_namesakes_of_two_cohorts_are_two_people():
    write("labA/sub-01_eeg.edf", "x/psg/sub-01_eeg.edf", "y/psg/P1_n1.edf", "y/psg/P1_n2.edf")
    nights = Folder(root=["labA", "x/psg", "y/psg/"]).find()
    assert [n.name for n in nights] == ["labA/sub-01", "x/psg/sub-01", "y/psg/P1_n1", "y/psg/P1_n2"]
    assert cohorts_of(nights) == {
        "labA": ["labA/sub-01"],
        "x/psg": ["x/psg/sub-01"],
        "y/psg": ["y/psg/P1"],
    }


def test_a_list_of_one_folder_is_that_folder():
    write("a/SC4071E0-PSG.edf")
    (night,) = Folder(root=["a"]).find()
    assert [night] == Folder(root="a").find()
    assert (night.name, night.cohort, night.wake_margin_minutes) == ("SC4071E0", None, None)
    assert cohorts_of([night]) == {}


def test_only_a_real_sleep_edf_subject_is_one_person_everywhere_and_gets_the_wake_margin():
    write("a/SC4071E0-PSG.edf", "b/SC4072E0-PSG.edf")
    Path("b/manifest.csv").write_text("recording,subject\nSC4072E0,seven")
    for root in ("c", "d"):
        source = Simulated(root=root, n_subjects=1, hours=0.1)
        source.fetch(source.find())
    assert [(n.name, n.subject, n.wake_margin_minutes) for n in Folder(root=[*"abcd"]).find()] == [
        ("a/SC4071E0", "SC07", 30),
        ("b/SC4072E0", "SC07", 30),
        ("c/SC4001E0", "c/SIM00", None),
        ("d/SC4001E0", "d/SIM00", None),
    ]


def test_each_folder_has_its_own_manifest_and_stage_codes():
    write("a/1.edf", "a/2.edf", "b/1.edf", "c/1.edf")
    Path("a/manifest.csv").write_text("recording,stage_map\n1.edf,5=R")
    Path("b/manifest.csv").write_text("recording,subject,stage_map\n1.edf,Zoe,5=W")
    assert [(n.subject, n.stage_map) for n in Folder(root=[*"abc"]).find()] == [
        ("a/1", "5=R"),
        ("a/2", "5=R"),
        ("b/Zoe", "5=W"),
        ("c/1", None),
    ]


def test_one_manifest_can_serve_all_folders():
    write("a/1.edf", "b/1.edf")
    Path("b/x.txt").write_text("W\nN1")
    Path("all.csv").write_text("recording,subject,hypnogram\na/1.edf,P,\nb/1.edf,P,b/x.txt")
    nights = Folder(root=["a", "b"], manifest="all.csv").find()
    assert [(n.subject, n.hypnograms) for n in nights] == [("a/P", ()), ("b/P", (Path("b/x.txt"),))]


def test_two_folders_that_name_one_cohort_share_subjects_but_not_night_names():
    write("a/1.edf", "b/1.edf", "c/1.edf")
    for root in "ab":
        Path(root, "manifest.csv").write_text("recording,subject,cohort\n1.edf,P,SHHS")
    nights = Folder(root=[*"abc"]).find()
    assert [n.subject for n in nights] == ["SHHS/P", "SHHS/P", "c/1"]
    assert len({n.name for n in nights}) == 3


@pytest.mark.parametrize("roots", [["a", "a"], ["a/b", "a"], ["a", "a/b/.."]])
def test_overlapping_folders_are_refused(roots):
    write("a/b/1.edf")
    with pytest.raises(HypnotorchError, match="count twice"):
        Folder(root=roots).find()


def test_only_folders_come_in_lists():
    with pytest.raises(ValueError, match="only data='folder' takes"):
        Simulated(root=["a", "b"])


@pytest.mark.parametrize(
    ("typed", "cohort"),
    [("A", "A"), ("a", "A"), ("~/data/A/", "A"), ("x/psg", "x/psg"), ("/mnt/y/psg", "y/psg")],
)
def test_a_cohort_is_left_out_whole_and_validation_is_a_share_of_the_rest(typed, cohort):
    split = SplitOptions(test=[typed], val=0.2).apply(EVERYONE, COHORTS)
    assert split.test == COHORTS[cohort]
    assert (len(split.train), len(split.val)) == (16, 4)


def test_cohorts_and_subjects_can_be_named_side_by_side():
    split = SplitOptions(test=["A", "x/psg/sub-03"], val=["y/psg"]).apply(EVERYONE, COHORTS)
    assert (split.test, split.val) == ([*COHORTS["A"], "x/psg/sub-03"], COHORTS["y/psg"])
    assert match_subjects(["A/3"], EVERYONE, "key", COHORTS) == ["A/sub-03"]
    assert match_subjects(["sub-03"], COHORTS["A"], "key", COHORTS) == ["A/sub-03"]


@pytest.mark.parametrize(
    ("item", "cause"),
    [
        ("sub-03", "could be A/sub-03 and x/psg/sub-03"),
        ("B", "the cohorts A,"),
        ("y/psg", "none of"),
    ],
)
def test_an_unclear_name_is_refused(item, cause):
    with pytest.raises(HypnotorchError, match=cause):
        match_subjects([item], EVERYONE[:20], "data.subjects", COHORTS)


@pytest.mark.parametrize("options", [{}, {"folds": 3, "fold": 1}, {"test": EVERYONE[:10]}])
def test_cohorts_that_are_not_named_change_no_split(options):
    split = SplitOptions(**options)
    assert split.apply(EVERYONE, COHORTS) == split.apply(EVERYONE)
