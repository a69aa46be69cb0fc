"""The whole path from real hypnograms to kept epochs, against counts made elsewhere."""

import datetime
from collections import Counter
from pathlib import Path

import pytest
from helpers import read_csv

from hypnotorch.channels.montage import Montage
from hypnotorch.data.options import DataOptions
from hypnotorch.data.preparation import prepare_nights
from hypnotorch.data.sources import sleep_edf
from hypnotorch.data.sources.folder import Folder
from hypnotorch.hypnogram import STAGES, StartTime, count_stages, sleep_period
from hypnotorch.io.hypnograms import place_on_recording, read_hypnogram
from hypnotorch.night import InputSpec
from hypnotorch.preprocessing import Preprocessing
from hypnotorch.recording import Recording, Segment


class Header(Recording):
    """A recording of which only the start and the length are known."""

    read_stored = events = None

    def __init__(self, row):
        self.name, self.segments = row["psg"], [Segment(0, float(row["psg_seconds"]), 0)]
        self.start = None
        if row["start"]:
            begin = datetime.datetime.strptime(row["start"], "%d.%m.%y %H.%M.%S")
            self.start = StartTime(
                begin.hour * 3600 + begin.minute * 60 + begin.second, begin.date()
            )


@pytest.mark.parametrize(
    ("folder", "column", "prefixes", "published"),
    [
        ("hypnograms", "hypnogram", ("SC40", "SC41"), 42_308),
        ("bids-events", "bids_events", "SC", 195_479),
    ],
)
def test_sleep_edf_gives_the_published_epoch_counts(real, folder, column, prefixes, published):
    total = 0
    for row in read_csv(real / "sleep-edf/nights.tsv", "\t"):
        path = real / "sleep-edf" / folder / row[column]
        if not path.exists():
            continue
        stages = place_on_recording(read_hypnogram(path), Header(row), path.name).stages
        kept = sleep_period(stages, 60)
        assert (kept.start, kept.stop - 1) == (
            int(row["kept_first_epoch"]),
            int(row["kept_last_epoch"]),
        )
        for stage in STAGES:
            assert count_stages(stages)[stage] == int(row[stage]), path
            assert count_stages(stages[kept])[stage] == int(row[f"kept_{stage}"]), path
        total += (stages[kept] >= 0).sum() * row["psg"].startswith(prefixes)
    assert total == published


def prepared(root):
    input_spec = InputSpec(Montage([["EEG Fpz-Cz"]], ["eeg"]), Preprocessing(h_freq=30))
    data = prepare_nights(Folder(root=root), DataOptions(name="folder"), input_spec)
    return {night.name: night for night in data.nights}


def test_real_recordings_are_stored_with_their_stated_counts(real):
    nights = prepared(real / "sleep-onset") | prepared(real / "nights")
    assert {name: list(count_stages(n.stages).values())[:5] for name, n in nights.items()} == {
        "SC4001E0": [161, 5, 28, 38, 0],
        "ucddb018": [328, 58, 280, 137, 19],
        "ucddb022": [266, 68, 213, 131, 44],
    }


def test_recordings_with_gaps_are_stored_with_their_stated_counts(real):
    nights = prepared(real / "wake-and-deep")
    for row in read_csv(real / "wake-and-deep.tsv", "\t"):
        night = nights[row["file"].removesuffix(".edf")]
        counts = count_stages(night.stages)
        # The table counts wholly flat epochs. We also take one that is flat but for its very ends.
        extra = row["file"] == "ucddb015.edf"
        # Flat epochs lose their stage.
        flat = int(row["flat_epochs"]) + extra
        assert counts["W"] <= int(row["W"]) and counts["N3"] <= int(row["N3"])
        assert counts["W"] + counts["N3"] == int(row["W"]) + int(row["N3"]) - flat


def test_the_file_list_is_physionets(real):
    found = {
        study: sleep_edf.SleepEdf(study=study, mirror="").find()
        for study in ("cassette", "telemetry")
    }
    listed = {
        f"sleep-{study}/{night.path.name}" for study, nights in found.items() for night in nights
    }
    assert listed == set((real / "sleep-edf/RECORDS").read_text().split())
    assert [len(Counter(night.subject for night in nights)) for nights in found.values()] == [
        78,
        22,
    ]
    both = sleep_edf.SleepEdf(study="both", mirror="").find()
    assert both == found["cassette"] + found["telemetry"]
    for path in (real / "sleep-edf/hypnograms").iterdir():
        assert sleep_edf.download.is_intact(path, sleep_edf.checksums()[path.name], Path("cache"))
