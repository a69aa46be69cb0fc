import contextlib
import csv
import datetime
import json
import struct
import subprocess
import sys
import threading
from http.server import ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import edfio
import numpy as np
import torch
from safetensors.torch import load_file

from hypnotorch.cli.main import main

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
COMMAND = [sys.executable, str(ROOT / "train.py")]
INSTALLED = str(Path(sys.executable).with_name("hypnotorch"))
MODELS = sorted(path.stem for path in (ROOT / "configs" / "model").glob("*.yaml"))
MODELS.remove("braindecode")  # It needs a name, and has tests of its own.
SMALL = ["data=simulated", "data.n_subjects=5", "data.hours=0.675"]  # 81 epochs a night
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
PROBABILITIES = ["p_W", "p_N1", "p_N2", "p_N3", "p_R"]
# The same recipes on networks narrow enough for a test.
NARROW = {
    "deepsleepnet": [
        "model.net.lstm_size=16",
        *(
            f"model.net.{path}.{key}=8"
            for path in ("small", "large")
            for key in ("filters", "deep_filters")
        ),
    ],
    "usleep": [
        "model.net.depth=5",
        "model.train.sequence_length=5",
        "model.preprocessing.sfreq=64",
    ],
    "robustsleepnet": ["model.train.sequence_step=21"],
    "sleeptransformer": [
        f"model.net.{change}"
        for change in ("frame_blocks=1", "epoch_blocks=1", "feed_forward_size=32", "step=7")
    ],
    "seqsleepnet": ["model.train.sequence_step=5"],
    "sleepyco": [
        f"model.{change}"
        for change in (
            "net.filters=[4,8,8,16,16]",
            "net.width=16",
            "net.n_layers=1",
            "net.n_heads=2",
            "net.past=1",
        )
    ],
    "tinysleepnet": ["model.net.n_filters=8", "model.net.lstm_size=16"],
    "sincshallownet": ["model.net.n_filters=6", "model.net.freq_stride=3"],
    "sleepstager": ["model.net.n_spatial_filters=3", "model.net.n_filters=[8,8]"],
}


class Result(NamedTuple):
    code: int
    out: str
    err: str


def run_in(folder, *arguments):
    with contextlib.chdir(folder):
        assert main([str(argument) for argument in arguments]) == 0


def spawn(*arguments, **options):
    done = subprocess.run(
        list(map(str, arguments)), capture_output=True, text=True, timeout=600, **options
    )
    return Result(done.returncode, done.stdout, done.stderr)


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def read_csv(path, delimiter=","):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def probabilities(rows):
    return np.array([[float(row[key]) for key in PROBABILITIES] for row in rows])


def assert_same_runs(first, second):
    weights = [load_file(Path(run, "model/model.safetensors")) for run in (first, second)]
    torch.testing.assert_close(*weights, atol=0, rtol=0)
    histories = [
        [row | {"seconds": 0} for row in read_csv(Path(run, "history.csv"))]
        for run in (first, second)
    ]
    assert histories[0] == histories[1]
    assert read_json(Path(first, "metrics.json")) == read_json(Path(second, "metrics.json"))


def noise(seconds, sfreq=100, seed=0):
    return np.random.default_rng(seed).normal(0, 20, round(seconds * sfreq))


def write_edf(
    path, signals, sfreq=100, unit="uV", start=None, annotations=None, record=1, **header
):
    """Write `signals`, by label, with edfio. A .bdf name gives BDF."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    file, signal = (
        (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    )
    start = start or datetime.datetime(2021, 3, 4, 23, 0)
    file(
        [
            signal(data, sfreq, label=label, physical_dimension=unit)
            for label, data in signals.items()
        ],
        recording=edfio.Recording(startdate=start.date()),
        starttime=start.time(),
        data_record_duration=record if signals else None,
        annotations=annotations and [edfio.EdfAnnotation(*entry) for entry in annotations],
        **header,
    ).write(path)
    return path


def write_discontinuous(path, signal, onsets, label="EEG C4-M1", sfreq=100):
    """Write EDF+D with a 30-second record at each of `onsets`."""
    write_edf(
        path, {label: signal}, sfreq, annotations=[(0, None, "room for time stamps")], record=30
    )
    content = bytearray(Path(path).read_bytes().replace(b"EDF+C", b"EDF+D", 1))
    size, samples = (len(content) - 768) // len(onsets), 2 * 30 * sfreq
    for index, onset in enumerate(onsets):
        at = 768 + index * size
        content[at + samples : at + size] = f"+{onset}\x14\x14".encode().ljust(
            size - samples, b"\0"
        )
    Path(path).write_bytes(content)
    return Path(path)


def patch(path, offset, text, width=8):
    content = bytearray(Path(path).read_bytes())
    content[offset : offset + width] = (text if isinstance(text, bytes) else text.encode()).ljust(
        width
    )
    Path(path).write_bytes(content)
    return Path(path)


@contextlib.contextmanager
def serving(handler):
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


def wandb_records(path):
    """Read W&B's own log: 32 KiB blocks of chunks, each with a checksum, a length and a kind."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, position, pending = path.read_bytes(), 7, b""
    while position + 7 <= len(content):
        if (room := -position % 32_768) and room < 7:
            position += room
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # a whole record, or its last chunk
            yield Record.FromString(pending)
            pending = b""
