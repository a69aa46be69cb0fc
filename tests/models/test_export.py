"""ONNX, torch.export and tracing."""

import json
from pathlib import Path

import onnxruntime
import pytest
import torch

from hypnotorch import models
from hypnotorch.models import onnx
from hypnotorch.networks.peephole import PeepholeDirection

pytestmark = pytest.mark.slow
SIZES = {"n_chans": 2, "sfreq": 100, "n_times": 3000}
NETWORKS = {
    "sleepstager": lambda: models.SleepStager(batch_norm=True, **SIZES),
    "with context": lambda: models.SleepStager(context=1, **SIZES),
    "sincshallownet": lambda: models.SincShallowNet(**SIZES),
    "deepsleepnet": lambda: models.DeepSleepNet(lstm_size=16, **SIZES),
    "with peepholes": lambda: models.DeepSleepNet(lstm_size=16, peepholes=True, **SIZES),
    "usleep": lambda: models.USleep(**SIZES),
    "robustsleepnet": lambda: models.RobustSleepNet(**SIZES),
    "tinysleepnet": lambda: models.TinySleepNet(**SIZES),
    "sleeptransformer": lambda: models.SleepTransformer(frame_blocks=1, epoch_blocks=1, **SIZES),
}


@pytest.fixture(params=NETWORKS)
def network(request):
    torch.manual_seed(0)
    return NETWORKS[request.param]().eval().requires_grad_(False)


def signal(shape, blank=False, **sizes):
    x = torch.randn([sizes.get(size, size) for size in shape])
    if blank:
        x[0] = 0  # a whole sequence, or an epoch
        x[-1, x.shape[1] // 2] = 0  # an epoch, or a channel
    return x


def assert_same(ours, theirs):
    torch.testing.assert_close(ours.softmax(-1), theirs.softmax(-1), atol=1e-4, rtol=0)


def assert_runs_as_in_torch(path, network):
    session = onnxruntime.InferenceSession(path)
    shape = session.get_inputs()[0].shape
    for batch, epochs, channels in ((1, 21, 1), (4, 7, 5)):
        x = signal(shape, blank=batch > 1, batch=batch, epochs=epochs, channels=channels)
        assert_same(network(x), torch.from_numpy(session.run(["logits"], {"x": x.numpy()})[0]))
    return {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}


def test_onnx_runtime_agrees_with_torch(network):
    models.export_onnx(network, "model.onnx")
    assert_runs_as_in_torch("model.onnx", network)


def test_torch_export_takes_another_batch_with_blank_epochs(network):
    shape = ["batch", 4, 2, 3000]
    free = ({0: torch.export.Dim.DYNAMIC},)
    program = torch.export.export(network, (signal(shape, batch=2),), dynamic_shapes=free)
    x = signal(shape, blank=True, batch=3)
    assert_same(network(x), program.module()(x))


@pytest.mark.filterwarnings("ignore")
def test_tracing_is_right_or_refuses(network):
    shape = ["batch", "epochs", 2, 3000]
    traced = torch.jit.trace(network, signal(shape, batch=2, epochs=4), check_trace=False)
    x = signal(shape, blank=True, batch=3, epochs=4)
    assert_same(network(x), traced(x))
    x = signal(shape, blank=True, batch=1, epochs=7)
    if any(isinstance(layer, PeepholeDirection) for layer in network.modules()):
        with pytest.raises(RuntimeError, match="Expected 4 elements"):
            traced(x)
    else:
        assert_same(network(x), traced(x))


def test_the_published_ensemble_is_exported_with_what_it_needs(cli, published_weights):
    result = cli("export", "robustsleepnet", "--onnx", "model.onnx")
    assert "(batch, epochs, channels, 1800)" in result.out
    metadata = assert_runs_as_in_torch("model.onnx", models.from_pretrained("robustsleepnet"))
    assert metadata["stages"] == ["W", "N1", "N2", "N3", "R"] and metadata["epoch_seconds"] == 30
    assert metadata["preprocessing"]["sfreq"] == 60
    assert b"site-packages" not in Path("model.onnx").read_bytes()


def test_a_file_that_differs_from_torch_is_not_kept(cli, trained, monkeypatch):
    cli("export", trained / "model", "--onnx", "model.onnx")
    metadata = assert_runs_as_in_torch("model.onnx", models.from_pretrained(trained))
    assert metadata["channels"] == ["EEG Fpz-Cz", "EEG Pz-Oz"]
    before = Path("model.onnx").read_bytes()
    monkeypatch.setattr(onnx, "replace_recurrent_layers", lambda net: net.head.bias[0].add_(0.1))
    assert "was not written" in cli("export", trained, "--onnx", "model.onnx", fails=True).err
    assert Path("model.onnx").read_bytes() == before
