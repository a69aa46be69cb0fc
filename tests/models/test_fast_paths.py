import copy

import pytest
import torch
from torch import nn

from hypnotorch.models import DeepSleepNet, SincShallowNet, SleepStager, USleep
from hypnotorch.networks import fast, sleeptransformer, sleeptransformer_fast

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
WITH_NORMS = ["sleepstager", "sinc", "usleep"]


def everything(network, x, on, monkeypatch):
    monkeypatch.setenv("HYPNOTORCH_FAST", str(int(on)))
    network, x = copy.deepcopy(network), x.clone().requires_grad_()
    y = network(x)
    (y * torch.linspace(-1, 2, y.numel(), dtype=y.dtype).view_as(y)).sum().backward()
    gradients = {f"d {name}": p.grad for name, p in network.named_parameters()}
    return {"output": y, "d input": x.grad, **gradients, **dict(network.named_buffers())}


def without_gradients(network, x, on, monkeypatch, mode=torch.no_grad):
    monkeypatch.setenv("HYPNOTORCH_FAST", str(int(on)))
    network = copy.deepcopy(network)
    with mode():
        return {"output": network(x), **dict(network.named_buffers())}


def norms(network):
    return [module for module in network.modules() if hasattr(module, "running_var")]


def prepared(name, n_chans, n_times):
    torch.manual_seed(0)
    network = NETWORKS[name](n_chans=n_chans, sfreq=100, n_times=n_times)
    for norm in norms(network):  # A negative scale turns a maximum into a minimum.
        norm.weight.data.normal_()
        norm.bias.data.normal_()
        norm.running_mean.normal_()
        norm.running_var.uniform_(0.5, 2)
    return network


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(("batch", "n_chans", "n_times"), [(1, 1, 1201), (5, 3, 1500)])
@pytest.mark.parametrize("name", NETWORKS)
def test_outputs_gradients_and_statistics_equal_the_plain_layers(
    name, batch, n_chans, n_times, training, monkeypatch
):
    monkeypatch.setattr(fast, "_VALUES_PER_THREAD", 40_000)  # so that chunks end unevenly
    network = prepared(name, n_chans, n_times).double().train(training)
    x = torch.randn(batch, n_chans, n_times, dtype=torch.float64) + 3
    quick, plain = (everything(network, x, on, monkeypatch) for on in (True, False))
    torch.testing.assert_close(quick, plain, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("name", WITH_NORMS)
def test_flat_epochs_and_offsets_stay_accurate_in_float32(name, monkeypatch):
    network, x = prepared(name, 2, 1500), torch.randn(4, 2, 1500) + 20
    x[1] = 20
    quick, exact = (
        everything(network, x, True, monkeypatch),
        everything(network.double(), x.double(), False, monkeypatch),
    )
    torch.testing.assert_close(quick["output"].double(), exact["output"], atol=1e-3, rtol=1e-3)
    assert all(value.isfinite().all() for value in quick.values())


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("name", NETWORKS)
def test_inference_mode_equals_the_plain_layers(name, training, monkeypatch):
    network = prepared(name, 2, 1201).double().train(training)
    x = torch.randn(3, 2, 1201, dtype=torch.float64)
    quick, plain = (
        without_gradients(network, x, on, monkeypatch, torch.inference_mode) for on in (True, False)
    )
    torch.testing.assert_close(quick, plain, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("momentum", [None, 0.3])
@pytest.mark.parametrize("which", [slice(None), slice(0, None, 2), slice(1, None, 2)])
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("name", WITH_NORMS)
def test_each_norm_follows_its_own_mode_and_momentum(name, training, which, momentum, monkeypatch):
    network = prepared(name, 2, 700).double().train(training)
    for norm in norms(network)[which]:
        norm.train(not training)
    for norm in norms(network):
        norm.momentum = momentum
        norm.num_batches_tracked += 4
    x = torch.randn(90, 2, 700, dtype=torch.float64) + 3  # many chunks, yet one batch
    quick, plain = (without_gradients(network, x, on, monkeypatch) for on in (True, False))
    torch.testing.assert_close(quick, plain, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("name", WITH_NORMS)
def test_a_synchronised_norm_is_never_bypassed(name):
    network = nn.SyncBatchNorm.convert_sync_batchnorm(prepared(name, 2, 1500))
    called = set()
    for norm in norms(network):
        norm.register_forward_hook(lambda module, *_: called.add(module))
    network(torch.randn(2, 2, 1500))
    assert called == set(norms(network))


@pytest.mark.parametrize("values", [1, 500, 5000])
@pytest.mark.parametrize("kernel", [1, 4, 9])
def test_usleep_in_pieces_equals_usleep_whole(kernel, values, monkeypatch):
    monkeypatch.setattr(fast, "_VALUES_PER_THREAD", values)
    sizes = {"n_chans": 2, "sfreq": 100, "n_times": 301}
    network = USleep(depth=3, kernel_seconds=kernel / 100, odd_kernel=False, **sizes)
    x = torch.randn(2, 3, 2, 301, dtype=torch.float64)
    quick, plain = (
        without_gradients(network.double().eval(), x, on, monkeypatch) for on in (True, False)
    )
    torch.testing.assert_close(quick, plain, atol=1e-8, rtol=1e-8)


def test_a_night_of_another_length_gives_usleep_no_new_shape_to_convolve(monkeypatch):
    """oneDNN would keep a kernel for each, until a cohort's nights fill the memory."""
    monkeypatch.setattr(fast, "_VALUES_PER_THREAD", 1000)
    network, convolve = prepared("usleep", 2, 3000).eval(), nn.functional.conv2d
    shapes = set()

    def recording(x, *arguments):
        shapes.add(x.shape)
        return convolve(x, *arguments)

    monkeypatch.setattr(nn.functional, "conv2d", recording)
    without_gradients(network, torch.randn(1, 20, 2, 3000), True, monkeypatch)
    known = set(shapes)
    without_gradients(network, torch.randn(1, 23, 2, 3000), True, monkeypatch)
    assert known and len(shapes - known) == 1  # the pointwise layer after the last block


def test_deepsleepnet_draws_the_masks_of_its_maps_with_channels_last():
    dropout = DeepSleepNet(n_chans=1, sfreq=100, n_times=3000, lstm_size=4).small[2]
    torch.manual_seed(0)
    mask = dropout(torch.ones(2, 8, 1, 5))
    torch.manual_seed(0)
    assert torch.equal(mask.permute(0, 2, 3, 1), nn.functional.dropout(torch.ones(2, 1, 5, 8)))


def test_the_switch_and_mixed_precision_choose_the_plain_layers(monkeypatch):
    assert fast.applies(x := torch.zeros(1))
    with torch.autocast("cpu"):
        assert not fast.applies(x)
    assert not fast.applies(x.to("meta"))
    monkeypatch.setenv("HYPNOTORCH_FAST", "0")
    assert not fast.applies(x)


def test_the_transformers_path_is_the_plain_one_under_equal_masks(monkeypatch):
    torch.manual_seed(0)
    blocks = sleeptransformer.Transformer(16, 2, 4, 32, 1e-12).double()
    x, results = torch.randn(3, 7, 16, dtype=torch.float64), []
    for on in "01":
        monkeypatch.setenv("HYPNOTORCH_FAST", on)
        output = blocks(x)
        results.append((output, *torch.autograd.grad(output.sin().sum(), blocks.parameters())))
    torch.testing.assert_close(*results)


def test_its_dropout_keeps_the_right_share_and_follows_torchs_seed():
    masks = []
    for seed in (0, 0, 1):
        torch.manual_seed(seed)
        masks.append(sleeptransformer_fast.dropout_mask(torch.empty(333, 1001), 0.1))
    assert masks[0].unique().tolist() == pytest.approx([0, 1 / 0.9])
    assert masks[0].mean().item() == pytest.approx(1, abs=3e-3)
    assert torch.equal(masks[0], masks[1]) and not torch.equal(masks[0], masks[2])
