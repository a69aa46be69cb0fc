import copy

import pytest
import torch

from hypnotorch.models import SincShallowNet, SleepStager, USleep, fast

STAGER = {"n_spatial_filters": 3, "spatial_batch_norm": True, "batch_norm": True, "dropout": 0}
NETWORKS = {
    "chambon": lambda **s: SleepStager(dropout=0, **s),
    "sleepstager": lambda **s: SleepStager(
        kernel_seconds=0.55,
        padding_seconds=0,
        pool_seconds=0.1,
        activation="leaky_relu",
        **STAGER,
        **s,
    ),
    "kernel of one": lambda **s: SleepStager(kernel_seconds=0.01, **STAGER, **s),
    "pool of one": lambda **s: SleepStager(kernel_seconds=0.07, pool_seconds=0.01, **STAGER, **s),
    "not monotonic": lambda **s: SleepStager(activation="gelu", **STAGER, **s),
    "sinc": lambda **s: SincShallowNet(n_filters=4, dropout=0, **s),
    "long sinc": lambda **s: SincShallowNet(
        n_filters=3, kernel=201, padding="valid", dropout=0, **s
    ),
    "usleep": lambda **s: USleep(depth=3, **s),
}


def everything(network, x, on, monkeypatch):
    monkeypatch.setenv("HYPNOTORCH_FAST", str(int(on)))
    network, x = copy.deepcopy(network), x.clone().requires_grad_()
    y = network(x)
    (y * torch.linspace(-1, 2, y.numel(), dtype=y.dtype).view_as(y)).sum().backward()
    gradients = {f"d {name}": p.grad for name, p in network.named_parameters()}
    return {"output": y, "d input": x.grad, **gradients, **dict(network.named_buffers())}


def prepared(name, n_chans, n_times):
    torch.manual_seed(0)
    network = NETWORKS[name](n_chans=n_chans, sfreq=100, n_times=n_times)
    for module in network.modules():
        if hasattr(module, "running_var"):  # A negative scale turns a maximum into a minimum.
            module.weight.data.normal_()
            module.bias.data.normal_()
            module.running_mean.normal_()
            module.running_var.uniform_(0.5, 2)
    return network


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(("batch", "n_chans", "n_times"), [(1, 1, 1201), (5, 3, 1500)])
@pytest.mark.parametrize("name", NETWORKS)
def test_outputs_gradients_and_statistics_equal_the_plain_layers(
    name, batch, n_chans, n_times, training, monkeypatch
):
    monkeypatch.setattr(fast, "_CHUNK_VALUES", 40_000)  # so that chunks end unevenly
    network = prepared(name, n_chans, n_times).double().train(training)
    x = torch.randn(batch, n_chans, n_times, dtype=torch.float64) + 3
    quick, plain = (everything(network, x, on, monkeypatch) for on in (True, False))
    torch.testing.assert_close(quick, plain, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("name", ["sleepstager", "sinc", "usleep"])
def test_flat_epochs_and_offsets_stay_accurate_in_float32(name, monkeypatch):
    network, x = prepared(name, 2, 1500), torch.randn(4, 2, 1500) + 20
    x[1] = 20
    quick, exact = (
        everything(network, x, True, monkeypatch),
        everything(network.double(), x.double(), False, monkeypatch),
    )
    torch.testing.assert_close(quick["output"].double(), exact["output"], atol=1e-3, rtol=1e-3)
    assert all(value.isfinite().all() for value in quick.values())


def test_the_switch_and_mixed_precision_choose_the_plain_layers(monkeypatch):
    assert fast.applies(x := torch.zeros(1))
    with torch.autocast("cpu"):
        assert not fast.applies(x)
    assert not fast.applies(x.to("meta"))
    monkeypatch.setenv("HYPNOTORCH_FAST", "0")
    assert not fast.applies(x)
