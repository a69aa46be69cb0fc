import json
from pathlib import Path

import numpy as np
import pytest
from hypnogram_forms import LAYOUTS, names, read

from hypnotorch import HypnotorchError
from hypnotorch.cli.spelling import flag
from hypnotorch.experiments.keys import config_key
from hypnotorch.hypnogram import STAGE_SETS
from hypnotorch.io.hypnograms import (
    HypnogramOptions,
    is_prediction,
    read_hypnogram,
    write_hypnogram,
)
from hypnotorch.naming import spelling

pytestmark = pytest.mark.usefixtures("with_flags")

MERGED = {
    4: "W W Light Light Light Light Deep Deep R R W W",
    3: "W W NREM NREM NREM NREM NREM NREM R R W W",
    2: "W W Sleep Sleep Sleep Sleep Sleep Sleep Sleep Sleep W W",
}


@pytest.mark.parametrize("layout", ["list", "codes", "bids", "profusion", "rml"])
@pytest.mark.parametrize("stages", MERGED)
def test_five_stages_merge_into_any_set(layout, stages):
    assert names(read(LAYOUTS[layout], stages=stages), stages) == MERGED[stages].split()


def test_short_epochs_merge_before_their_majority_is_taken():
    text = "W\nW\nN1\nN2\nN3"
    assert names(read(text, epoch_seconds=6)) == ["W"]
    assert names(read(text, epoch_seconds=6, stages=3), 3) == ["NREM"]


@pytest.mark.parametrize(
    ("labels", "stages", "expected"),
    [
        ("Wake,Light sleep,DEEP_SLEEP,REM", 4, "W Light Deep R"),
        ("W,L,D,R", 4, "W Light Deep R"),
        ("Awake,Core,Deep,REM", 4, "W Light Deep R"),
        ("W,Non-REM,NR,REM", 3, "W NREM NREM R"),
        ("wake,sleep,asleep,wake", 2, "W Sleep Sleep W"),
        ("W,S,S,W", 2, "W Sleep Sleep W"),
    ],
)
@pytest.mark.parametrize("timed", [False, True])
def test_merged_stages_need_a_set_that_holds_them(labels, stages, expected, timed):
    rows = [f"{30 * i},30,{x}" if timed else x for i, x in enumerate(labels.split(","))]
    text = "\n".join(rows)
    assert names(read(text, stages=stages), stages) == expected.split()
    for speller, advice in ((flag, f"--stages {stages}"), (config_key, f"data.stages={stages}")):
        with spelling(speller), pytest.raises(HypnotorchError, match=advice) as caught:
            read(text, stages=stages + 1)
        assert "map" not in str(caught.value)


def test_light_rows_do_not_vanish_when_deep_alone_is_mapped():
    with pytest.raises(HypnotorchError, match=r"'Light'.*--stages 4"):
        read("onset,label\n0,W\n30,Light\n60,Deep\n90,R", stage_map={"Deep": "N3"})


def test_codes_that_could_be_the_merged_stages_are_asked_about():
    with pytest.raises(HypnotorchError, match="'0=,1=,2=,3='"):
        read("0\n1\n2\n3", stages=4)
    codes = {"0": "W", "1": "Light", "2": "Deep", "3": "R"}
    assert read("0\n1\n2\n3", stages=4, stage_map=codes).stages.tolist() == [0, 1, 2, 3]
    assert read("sleep\n0\n1\n1", stages=2).stages.tolist() == [0, 1, 1]
    with pytest.raises(HypnotorchError, match="--stages 4"):
        HypnogramOptions(stage_map=codes)


@pytest.mark.parametrize(
    ("stage_map", "expected", "unused"),
    [
        ({"N1": "N2"}, "W N2 N2 N3 N3", ()),
        ({"N1": "N2", "N2": "N1"}, "W N2 N1 N3 N3", ()),
        ({"N3": "N2"}, "W N1 N2 N2 N2", ()),
        ({"S4": "?", "R": "W", "9": "?"}, "W N1 N2 N3 ?", ("R", "9")),
    ],
)
def test_a_map_applies_to_every_spelling_of_a_stage(stage_map, expected, unused):
    hypnogram = read("\n".join(f"Sleep stage {x}" for x in "W1234"), stage_map=stage_map)
    assert (names(hypnogram), hypnogram.unused_map) == (expected.split(), unused)
    assert hypnogram.notes == ()


def test_inspect_counts_the_chosen_set_and_warns_of_an_idle_entry(cli):
    Path("h.txt").write_text(LAYOUTS["list"])
    result = cli("inspect", "h.txt", "--json", "--stages", "3", "--stage-map", "Q=W")
    assert json.loads(result.out)["counts"] == {"W": 4, "NREM": 6, "R": 2, "?": 0}
    assert "'Q'" in result.err


@pytest.mark.parametrize("stages", STAGE_SETS)
def test_what_is_written_reads_back_under_its_set_and_is_known_as_ours(stages):
    codes = np.array([*range(stages), -1, 1, 1], np.int8)
    write_hypnogram(Path("h.edf"), codes, 0, 30, None, STAGE_SETS[stages])
    back = read_hypnogram(Path("h.edf"), HypnogramOptions(stages=stages))
    assert back.stages.tolist() == codes.tolist()
    columns = ",".join(f"p_{name}" for name in STAGE_SETS[stages].names)
    Path("h.csv").write_text(f"onset,duration,stage,confidence,{columns}\n")
    assert is_prediction(Path("h.edf")) and is_prediction(Path("h.csv"))
