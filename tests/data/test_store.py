import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from helpers import FIXTURES, noise, write_edf
from torch.utils.data import DataLoader

from hypnotorch.channels.matching import select
from hypnotorch.data import store
from hypnotorch.data.datasets import EpochDataset
from hypnotorch.data.samplers import PADDING, BatchIndices
from hypnotorch.hypnogram import Hypnogram
from hypnotorch.io.recordings import open_recording
from hypnotorch.preprocessing import Preprocessing


def stored(name="a.edf", stages=(0, 1, 2, 3), channel="C3", **steps):
    recording = open_recording(Path(name))
    hypnogram = Hypnogram(np.array(stages, np.int8))
    found = select(recording, [channel])
    return store.store_night(
        Path("cache"),
        "a",
        recording,
        found,
        Preprocessing(**{"normalize": None, "scale_emg": False} | steps),
        hypnogram,
    )


@pytest.fixture(autouse=True)
def source(isolated):
    return write_edf("a.edf", {"C3": noise(120), "C4": noise(120, seed=1)})


def test_a_stored_night_is_reused_and_is_plain_hdf5():
    first = stored()
    written = first.path.stat().st_mtime_ns
    assert stored().path.stat().st_mtime_ns == written
    with h5py.File(first.path) as file:
        np.testing.assert_array_equal(file["windows"][1:3], first[1:3])
        assert file.attrs["format_version"] == 2


def test_another_setting_channel_or_span_is_stored_apart():
    variants = [stored(), stored(h_freq=30), stored(channel="C4"), stored(stages=(0, 1, 2))]
    assert len({night.path for night in variants}) == 4


def test_other_stages_or_another_mode_of_the_file_cost_no_preprocessing(cli, source, monkeypatch):
    hypnogram, command = Path("a.txt"), ["data=folder", "data.root=.", "model=chambon"]
    hypnogram.write_text("W\nN1\nN2\nN3\n")
    cli("prepare", *command)
    monkeypatch.setattr(store, "preprocess", None)
    hypnogram.write_text("W\nN2\nN2\nR\n")
    source.chmod(0o400)
    assert "(W 1, NREM 2, R 1)" in cli("prepare", *command, "data.stages=3").err


def test_pruning_removes_only_entries_whose_source_has_gone_or_changed(cli, source):
    others = [write_edf(f"{name}.edf", {"C3": noise(120)}) for name in "bc"]
    kept = [stored().path, stored(h_freq=30).path, Path("cache", f"old-{'0' * 20}.h5")]
    shutil.copy(FIXTURES / "v1/store.h5", kept[2])
    stale = [stored(path).path for path in others]
    source.chmod(0o400), source.touch(), others[0].unlink()
    write_edf(others[1], {"C3": noise(120, seed=3)})
    assert "would remove 2 files" in cli("cache", "cache").out and all(map(Path.exists, stale))
    assert "Removed 2 files" in cli("cache", "cache", "--prune").out
    assert set(Path("cache").glob("*.h5")) == set(kept)
    assert "data.cache_dir" in cli("cache", fails=True).err


def test_a_changed_source_is_not_served_stale_even_with_its_old_size_and_date(source):
    stored()
    before = source.stat()
    write_edf(source, {"C3": noise(120, seed=5), "C4": noise(120)})
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    np.testing.assert_allclose(stored()[:].ravel(), noise(120, seed=5), atol=0.01)


@pytest.mark.parametrize("damage", ["cut", "empty", "sample"])
def test_a_damaged_file_is_rebuilt(damage):
    night = stored()
    expected, content = night[:], bytearray(night.path.read_bytes())
    content[night.offset + 20_000] ^= 0x40
    night.path.write_bytes({"cut": content[:9000], "empty": b"", "sample": content}[damage])
    np.testing.assert_array_equal(stored()[:], expected)


def test_a_failed_write_leaves_nothing(monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(h5py.Group, "__setitem__", full_disk)
    with pytest.raises(OSError, match=r"\.h5"):
        stored()
    assert {path.name for path in Path("cache").iterdir()} == {".checked", ".locks"}


@pytest.mark.filterwarnings("ignore:.*fork")
def test_runs_that_prepare_a_night_at_once_get_one_whole_file():
    with ProcessPoolExecutor(4, get_context("fork")) as pool:
        nights = list(pool.map(stored, ["a.edf"] * 4))
    assert {night.path for night in nights} == set(Path("cache").glob("*.h5"))
    assert len(store.open_stored(nights[0].path, verify=True)) == 4


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_read_what_the_main_process_does(method):
    first, second = stored(), stored(channel="C4")
    dataset = EpochDataset([first, second])
    request = BatchIndices(np.array([[5, 0], [PADDING, 3]]), np.zeros((2, 2), int))
    expected = np.array([[second[1:2][0], first[:1][0]], [np.zeros((1, 3000)), first[3:][0]]])
    np.testing.assert_array_equal(dataset[request][0], expected)
    loader = DataLoader(
        dataset, None, sampler=[request] * 2, num_workers=1, multiprocessing_context=method
    )
    assert [torch.equal(x, dataset[request][0]) for x, _ in loader] == [True, True]


def test_a_file_is_checked_once_and_again_only_when_it_has_changed(monkeypatch):
    night, checked, checksum = stored(), [], store._checksum
    monkeypatch.setattr(store, "_checksum", lambda *parts: checked.append(1) or checksum(*parts))
    stored()
    assert not checked
    night.path.write_bytes(night.path.read_bytes())
    stored(), stored()
    assert len(checked) == 1


def test_batches_reuse_a_bounded_set_of_open_files(monkeypatch):
    nights = [stored(h_freq=20 + hertz) for hertz in range(3)]
    opened, open_file = [], store.StoredNight.open
    monkeypatch.setattr(
        store.StoredNight, "open", lambda n: opened.append(open_file(n)) or opened[-1]
    )
    dataset = EpochDataset(nights)
    dataset._files.most = 2
    for _ in range(5):
        dataset.read(np.array([0, 5, 1, 6]))
    assert len(opened) == 2
    dataset.read(np.array([9]))
    assert [file.closed for file in opened] == [True, False, False]
