"""GPUs, as far as mocks can stand in for them."""

import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from helpers import NARROW, spawn
from lightning import Trainer
from torch import nn

import hypnotorch
from hypnotorch import HypnotorchError, models
from hypnotorch.data import loaders
from hypnotorch.training import ranks, trainer
from hypnotorch.training.devices import Devices

AUTO = {"accelerator": "auto", "devices": "auto", "precision": "auto"}


def gpus(monkeypatch, fault=None, old=()):
    ones = torch.ones

    def on_cuda(*size, device=None, **options):
        if fault and str(device).startswith("cuda"):
            raise RuntimeError(fault)
        return ones(*size, **options)

    monkeypatch.setattr(torch, "ones", on_cuda)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(
        torch.cuda, "get_device_capability", lambda card: (7 if card in old else 8, 0)
    )


@pytest.mark.parametrize(("old", "precision"), [((), "bf16-mixed"), ((3,), "16-mixed")])
def test_precision_follows_the_gpus_that_are_used(monkeypatch, old, precision):
    gpus(monkeypatch, old=old)
    devices = Devices.resolve(AUTO)
    assert (devices.precision, devices.world_size, devices.first.type) == (precision, 4, "cuda")
    assert Devices.resolve({**AUTO, "devices": [3]}).precision == precision
    assert Devices.resolve({**AUTO, "devices": [1]}).precision == "bf16-mixed"


@pytest.mark.parametrize(
    "fault",
    ["The NVIDIA driver on your system is too old", "CUDA error: no kernel image is available"],
)
@pytest.mark.slow
def test_a_gpu_that_cannot_run_gives_way_to_the_cpu_or_names_the_cure(
    cli, small, monkeypatch, fault
):
    gpus(monkeypatch, fault)
    error = cli("train", *small, "trainer=gpu", fails=True).err
    assert fault in error and "older CUDA" in error and error.count("\n") == 1
    result = cli("train", *small, "model=chambon", "trainer.max_epochs=1")
    assert "This run uses the CPU" in result.err and "Device: CPU, 32-true" in result.err


@pytest.mark.parametrize(("recent", "expected"), [(True, "mps"), (False, "cpu")])
def test_usleep_keeps_off_an_older_apple_gpu(monkeypatch, recent, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_macos_or_newer", lambda *_: recent)
    assert Devices.resolve(AUTO, models.USleep.limits.long_convolutions).accelerator == expected
    assert Devices.resolve(AUTO, models.SleepStager.limits.long_convolutions).accelerator == "mps"
    if not recent:
        with pytest.raises(HypnotorchError, match=r"macOS 15\.1"):
            Devices.resolve({"accelerator": "mps"}, True)


@pytest.mark.parametrize(
    ("device", "shared", "asked", "some"),
    [
        ("cuda", 8e9, "null", True),
        ("cuda", 64e6, "null", False),
        ("cuda", 8e9, 0, False),
        ("cpu", 8e9, "null", False),
    ],
)
def test_workers_are_the_default_on_cuda(small, monkeypatch, device, shared, asked, some):
    _, data = hypnotorch.build(*small, "model=chambon", f"data.num_workers={asked}")
    monkeypatch.setattr(loaders.Path, "is_dir", lambda _: True)
    monkeypatch.setattr(loaders.shutil, "disk_usage", lambda _: SimpleNamespace(free=shared))
    strategy = SimpleNamespace(root_device=torch.device(device))
    data.trainer = SimpleNamespace(
        global_rank=0,
        world_size=1,
        num_devices=1,
        strategy=strategy,
    )
    assert (data.train_dataloader().num_workers > 0) == some


class Recurrent(nn.Module):
    """Refuses what cuDNN does: a gradient in evaluation mode, on the device that it trains on."""

    def __init__(self, n_outputs):
        super().__init__()
        self.gru, self.out = nn.GRU(100, 4, batch_first=True), nn.Linear(4, n_outputs)

    def encode(self, x):
        assert self.training or not torch.is_grad_enabled() or id(self) != vars(self).get("on_gpu")
        return self.gru(x.reshape(len(x), -1, 100))[1][0]

    def forward(self, x):
        return self.out(self.encode(x))


def test_the_encoder_of_a_users_rnn_is_found_without_a_gradient_on_its_device():
    network = models.CustomNetwork(Recurrent, {}, n_chans=1, sfreq=100, n_times=3000)
    network.module.on_gpu = id(network.module)
    assert set(network.encoder_parameters()) == set(network.module.gru.parameters())


UNGUARDED = """
import multiprocessing, sys, lightning, hypnotorch
from hypnotorch.data.datamodule import SleepDataModule

multiprocessing.set_start_method("spawn", force=True)
SleepDataModule._on_cuda = lambda self: True
if {guard}:
    hypnotorch.train(*sys.argv[1:], config_dir="own")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("guard", "workers"), [("True", "null"), ("__name__ == '__main__'", 1)])
def test_a_script_trains_where_processes_are_spawned(small, guard, workers):
    Path("own").mkdir()
    Path("own/marking.py").write_text("def mark(x, rng):\n    open('augmented', 'w').close()\n")
    Path("script.py").write_text(UNGUARDED.format(guard=guard))
    options = ["model=chambon", "trainer.max_epochs=1", f"data.num_workers={workers}"]
    own = "model.train.augmentations=[{_target_:marking.mark}]"
    spawn(sys.executable, "script.py", *small, *options, own)
    assert Path("augmented").exists()


def test_ddp_on_windows_asks_for_no_unix_interface_and_no_nccl(monkeypatch):
    monkeypatch.delenv("GLOO_SOCKET_IFNAME", raising=False)
    assert "GLOO_SOCKET_IFNAME" in ranks._rendezvous(Devices("cuda", 2))
    monkeypatch.setattr(ranks, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(ranks.distributed, "is_nccl_available", lambda: False)
    assert "GLOO_SOCKET_IFNAME" not in ranks._rendezvous(Devices("cuda", 2))
    assert trainer._strategy(None, Devices("cuda", 2)).process_group_backend == "gloo"


def test_recurrent_layers_run_in_float32_under_bfloat16(small):
    task, data = hypnotorch.build(*small, "model=deepsleepnet", *NARROW["deepsleepnet"])
    seen = set()
    task.network.lstm.register_forward_hook(lambda _, x, y: seen.add(("lstm", y[0].dtype)))
    task.network.head.register_forward_hook(lambda _, x, y: seen.add(("head", y.dtype)))
    quiet = {"logger": False, "enable_checkpointing": False, "limit_val_batches": 0}
    Trainer(precision="bf16-mixed", max_steps=1, accelerator="cpu", **quiet).fit(task, data)
    assert ("head", torch.bfloat16) in seen
    assert {dtype for layer, dtype in seen if layer == "lstm"} == {torch.float32}
