import hashlib
import shutil
from collections import Counter
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import pooch
import pytest
from helpers import noise, serving, write_edf

from hypnotorch import HypnotorchError
from hypnotorch.data.sources import sleep_edf
from hypnotorch.data.sources.folder import Folder

FILES = {"SC4001E0-PSG.edf": b"signal" * 1000, "SC4001EC-Hypnogram.edf": b"stages" * 100}
CLOSED = "http://127.0.0.1:9"


@pytest.fixture
def catalogue(monkeypatch):
    sums = {name: hashlib.sha1(content).hexdigest() for name, content in FILES.items()}
    monkeypatch.setattr(sleep_edf, "checksums", lambda: sums)
    monkeypatch.setattr(pooch.core.time, "sleep", lambda _: None)


def mirror(faults):
    """A server that answers with each of `faults` once, and then properly."""

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(200)
            self.end_headers()

        def do_GET(self):
            content, fault = (
                FILES[self.path.removeprefix("/sleep-cassette/")],
                faults.pop(0) if faults else None,
            )
            self.send_response(503 if fault == "fail" else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(
                {"truncate": content[:100], "corrupt": content[::-1]}.get(fault, content)
            )

        def log_message(self, *_):
            pass

    return serving(Handler)


def fetch(url, **options):
    source = sleep_edf.SleepEdf(study="cassette", mirror=url, **options)
    return source.fetch(source.find())[0]


def copy_into(folder):
    folder.mkdir(parents=True)
    for name, content in FILES.items():
        (folder / name).write_bytes(content)


def test_a_download_outlasts_failures_cuts_and_corruption(catalogue):
    with mirror(["fail", "truncate", "corrupt"]) as url:
        night = fetch(url)
    assert [path.read_bytes() for path in (night.path, *night.hypnograms)] == list(FILES.values())
    assert fetch(CLOSED) == night


@pytest.mark.parametrize(
    ("fault", "cause"), [("fail", "503"), ("truncate", "broke"), ("corrupt", "checksum")]
)
def test_a_broken_download_leaves_no_file(catalogue, fault, cause):
    with mirror([fault] * 4) as url, pytest.raises(HypnotorchError, match=cause):
        fetch(url)
    assert not list(Path("data/sleep-edf/sleep-cassette").iterdir())


@pytest.mark.parametrize(
    "inner", ["files/sleep-edfx/1.0.0/sleep-cassette", ".", "physionet-sleep-data"]
)
def test_a_copy_is_used_in_place_and_untouched(catalogue, inner):
    copy_into(Path("copy", inner))
    before = sorted(Path("copy").rglob("*"))
    assert fetch(CLOSED, root=Path("copy")).path == Path("copy", inner, "SC4001E0-PSG.edf")
    assert sorted(Path("copy").rglob("*")) == before


def test_mnes_folder_is_found_without_being_named(catalogue, tmp_path):
    copy_into(tmp_path / "home/physionet-sleep-data")
    assert fetch(CLOSED).path.is_relative_to(tmp_path / "home")


def test_a_damaged_copy_is_neither_trusted_nor_overwritten(catalogue):
    copy_into(Path("copy/sleep-cassette"))
    Path("copy/sleep-cassette/SC4001E0-PSG.edf").write_bytes(b"half")
    with mirror([]) as url:
        assert fetch(url, root=Path("copy")).path.read_bytes() == FILES["SC4001E0-PSG.edf"]
    assert Path("copy/sleep-cassette/SC4001E0-PSG.edf").read_bytes() == b"half"


def test_what_a_read_only_copy_lacks_goes_elsewhere(catalogue):
    Path("copy").mkdir(mode=0o555)
    with mirror([]) as url:
        assert fetch(url, root=Path("copy")).path.is_relative_to("data")


@pytest.mark.parametrize(
    ("data", "amount"),
    [("78", "306 Sleep-EDF files (about 7.7 GB)"), ("20", "78 Sleep"), ("telemetry", "88 Sleep")],
)
def test_without_a_network_the_ways_out_are_named(cli, data, amount):
    message = cli("train", f"data=sleep_edf_{data}", f"data.mirror={CLOSED}", fails=True).err
    assert amount in message and "data.root=" in message and "experiment=demo" in message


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
