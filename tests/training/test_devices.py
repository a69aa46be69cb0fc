"""GPUs, as far as mocks can stand in for them."""

from types import SimpleNamespace

import pytest
import torch
from lightning import Trainer
from torch import nn

import hypnotorch
from hypnotorch import HypnotorchError, models
from hypnotorch.data import datamodule
from hypnotorch.training.devices import Devices

AUTO = {"accelerator": "auto", "devices": "auto", "precision": "auto"}


def gpus(monkeypatch, fault=None, native=True):
    ones = torch.ones

    def on_cuda(*size, device=None, **options):
        if fault and str(device).startswith("cuda"):
            raise RuntimeError(fault)
        return ones(*size, **options)

    monkeypatch.setattr(torch, "ones", on_cuda)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(
        torch.cuda,
        "is_bf16_supported",
        lambda including_emulation=True: native or including_emulation,
    )


@pytest.mark.parametrize(("native", "precision"), [(True, "bf16-mixed"), (False, "16-mixed")])
def test_precision_follows_the_gpu(monkeypatch, native, precision):
    gpus(monkeypatch, native=native)
    devices = Devices.resolve(AUTO)
    assert (devices.precision, devices.world_size, devices.first.type) == (precision, 4, "cuda")


@pytest.mark.parametrize(
    "fault",
    ["The NVIDIA driver on your system is too old", "CUDA error: no kernel image is available"],
)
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
    assert Devices.resolve(AUTO, models.USleep.long_convolutions).accelerator == expected
    assert Devices.resolve(AUTO, models.SleepStager.long_convolutions).accelerator == "mps"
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
    monkeypatch.setattr(datamodule.Path, "is_dir", lambda _: True)
    monkeypatch.setattr(datamodule.shutil, "disk_usage", lambda _: SimpleNamespace(free=shared))
    strategy = SimpleNamespace(root_device=torch.device(device))
    data.trainer = SimpleNamespace(
        global_rank=0,
        world_size=1,
        num_devices=1,
        fit_loop=Trainer(logger=False).fit_loop,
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
