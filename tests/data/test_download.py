import _thread
import hashlib
import os
import signal
import stat
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import pytest
import requests
import yaml
from helpers import serving

from hypnotorch import HypnotorchError
from hypnotorch.data.sources import download, sleep_edf

PSG = "SC4001E0-PSG.edf"
FILES = {PSG: hashlib.shake_128(b"signal").digest(400_000), "SC4001EC-Hypnogram.edf": b"W" * 600}
CUT = 2**17
CLOSED = "http://127.0.0.1:9"


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The seconds that the download would have waited."""
    waited = []
    monkeypatch.setattr(download, "_pause", lambda seconds, stop: waited.append(seconds))
    return waited


@pytest.fixture
def catalogue(monkeypatch):
    sums = {name: hashlib.sha1(content).hexdigest() for name, content in FILES.items()}
    monkeypatch.setattr(sleep_edf, "checksums", lambda: sums)


class Quiet(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.send_response(404)  # as S3 answers for a folder
        self.end_headers()

    def answer(self, status, content=b"", sent=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[:sent])

    def log_message(self, *_):
        pass


@contextmanager
def mirror(faults=(), ranges=True, starts=None):
    """Serve the recording with each of `faults` once, noting in `starts` what is asked for."""
    faults = iter(faults)

    class Handler(Quiet):
        def do_GET(self):
            name = self.path.removeprefix("/sleep-cassette/")
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            fault = next(faults, None) if name == PSG else None
            if name == PSG and starts is not None:
                starts.append(start)
            content = FILES[name][start if ranges else 0 :]
            if isinstance(fault, int) or not content:
                self.answer(fault or 416)
            elif fault != "drop":
                self.answer(
                    206 if start and ranges else 200,
                    content[::-1] if fault == "corrupt" else content,
                    CUT if fault == "cut" else None,
                )

    with serving(Handler) as url:
        yield url


def fetch(url, **options):
    source = sleep_edf.SleepEdf(study="cassette", mirror=url, **options)
    return source.fetch(source.find())[0]


def copy_into(folder):
    folder.mkdir(parents=True)
    for name, content in FILES.items():
        (folder / name).write_bytes(content)


def test_a_download_outlasts_failures_cuts_and_corruption(catalogue):
    with mirror([503, "cut", "corrupt", 429]) as url:
        night = fetch(url)
    assert [path.read_bytes() for path in (night.path, *night.hypnograms)] == list(FILES.values())
    assert sorted(night.path.parent.iterdir()) == [night.path, *night.hypnograms]
    assert fetch(CLOSED) == night


@pytest.mark.parametrize(
    ("fault", "cause"), [(503, "503"), (404, "404"), ("cut", "broke"), ("corrupt", "checksum")]
)
def test_a_broken_download_leaves_no_file_under_its_name(catalogue, fault, cause):
    with mirror([fault] * 99, ranges=False) as url, pytest.raises(HypnotorchError, match=cause):
        fetch(url)
    assert not list(Path("data").rglob(PSG))


@pytest.mark.parametrize("ranges", [True, False])
def test_a_cut_file_is_continued_whether_or_not_the_server_takes_ranges(catalogue, ranges):
    starts = []
    with mirror(["cut", "cut"], ranges, starts) as url:
        assert fetch(url).path.read_bytes() == FILES[PSG]
    assert starts == [0, CUT, 2 * CUT if ranges else CUT]


def test_the_next_run_goes_on_with_a_part_fetched_file(catalogue):
    with mirror(["cut", 404]) as url, pytest.raises(HypnotorchError, match="run this again"):
        fetch(url)
    starts = []
    with mirror(starts=starts) as url:
        assert fetch(url).path.read_bytes() == FILES[PSG]
    assert starts == [CUT]


@pytest.mark.parametrize("left", [FILES[PSG], FILES[PSG] + b"more", b"junk"], ids=len)
def test_whatever_an_earlier_run_left_ends_as_the_right_file(catalogue, left):
    folder = Path("data/sleep-edf/sleep-cassette")
    folder.mkdir(parents=True)
    (folder / f".{PSG}.part").write_bytes(left)
    with mirror() as url:
        assert fetch(url).path.read_bytes() == FILES[PSG]


def test_an_outage_of_more_than_a_minute_is_outlasted(catalogue, pauses):
    with mirror(iter(lambda: "drop" if sum(pauses) < 100 else None, None)) as url:
        assert fetch(url).path.read_bytes() == FILES[PSG]
    assert sum(pauses) >= 100


@pytest.mark.parametrize("fault", [403, 503, "drop", "corrupt"])
def test_the_second_mirror_gives_what_the_first_does_not(catalogue, fault):
    with mirror([fault] * 99) as first, mirror() as second:
        assert fetch([CLOSED, first, second]).path.read_bytes() == FILES[PSG]


def test_a_hiccup_does_not_turn_to_the_slower_mirror(catalogue):
    starts = []
    with mirror([503, "cut", "drop"]) as first, mirror(starts=starts) as second:
        fetch([first, second])
    assert starts == []


def test_a_mirror_that_is_slow_to_reply_is_not_unreachable(monkeypatch):
    def head(url, timeout):
        raise requests.ReadTimeout if url.endswith("slow") else requests.ConnectTimeout

    monkeypatch.setattr(requests, "head", head)
    assert download.reachable([CLOSED, f"{CLOSED}/slow"]) == [f"{CLOSED}/slow"]


def test_without_a_network_nothing_is_waited_for(catalogue, pauses):
    with pytest.raises(HypnotorchError, match="cannot be reached"):
        fetch([CLOSED, f"{CLOSED}/other"])
    assert pauses == []


@pytest.mark.parametrize("mirrors", [[], "127.0.0.1:9"])
def test_a_mirror_must_be_a_url(catalogue, mirrors):
    with pytest.raises(HypnotorchError, match="Give an http"):
        fetch(mirrors)


def test_the_open_data_mirror_comes_first():
    config = Path(__file__).parents[2] / "configs/data/sleep_edf_78.yaml"
    hosts = [url.split("/")[2] for url in yaml.safe_load(config.read_text())["mirror"]]
    assert hosts == ["physionet-open.s3.amazonaws.com", "physionet.org"]


def test_eight_files_are_fetched_at_once():
    together = threading.Barrier(8, timeout=30)

    class Handler(Quiet):
        def do_GET(self):
            together.wait()
            self.answer(200, b"abc")

    files = [download.RemoteFile(str(i), hashlib.sha1(b"abc").hexdigest(), 0) for i in range(16)]
    with serving(Handler) as url:
        download.download([url], files, Path("out"))
    assert [(file.fetched, file.size) for file in files] == [(3, 3)] * 16


def test_ctrl_c_does_not_wait_for_a_stalled_server():
    stopped, answered = threading.Event(), threading.Event()

    class Handler(Quiet):
        def do_GET(self):
            _thread.interrupt_main()
            stopped.wait(30)
            answered.set()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with serving(Handler) as url:
            with pytest.raises(KeyboardInterrupt):
                download.download([url], [download.RemoteFile("a", "", 0)], Path("out"))
            assert not answered.is_set()
            stopped.set()
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no file modes")
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o007, 0o660)])
def test_file_modes_follow_the_umask(catalogue, umask, mode):
    before = os.umask(umask)
    try:
        with mirror() as url:
            assert stat.S_IMODE(fetch(url).path.stat().st_mode) == mode
    finally:
        os.umask(before)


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
@pytest.mark.slow
def test_without_a_network_the_ways_out_are_named(cli, data, amount):
    message = cli("train", f"data=sleep_edf_{data}", f"data.mirror={CLOSED}", fails=True).err
    assert amount in message and "data.root=" in message and "experiment=demo" in message
