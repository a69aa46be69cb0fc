import numpy as np
import pytest
import torch
from scipy import signal, special

from hypnotorch import HypnotorchError
from hypnotorch.models import DeepSleepNet, SincShallowNet, SleepStager, USleep
from hypnotorch.networks.inference import predict_night
from hypnotorch.networks.peephole import PeepholeDirection, PeepholeLSTM

SIZES = {"n_chans": 1, "sfreq": 100, "n_times": 3000}


@pytest.mark.parametrize(
    ("make", "reach"),
    [
        (lambda: DeepSleepNet(lstm_size=16, **SIZES), True),
        (lambda: DeepSleepNet(lstm_size=16, peepholes=True, **SIZES), True),
        (lambda: USleep(**SIZES), True),
        (lambda: SleepStager(context=2, **SIZES), True),
        (lambda: SleepStager(**SIZES), False),
    ],
)
def test_an_epoch_depends_on_its_neighbours_and_never_on_another_recording(make, reach):
    torch.manual_seed(0)
    x = torch.randn(2, 5, 1, 3000, dtype=torch.float64, requires_grad=True)
    make().double().eval()(x)[0, 2].sum().backward()
    touched = x.grad.abs().sum((2, 3)) > 0
    assert touched[0, 1:4].tolist() == [reach, True, reach]
    assert not touched[1].any()


def test_context_gives_the_same_night_in_pieces_as_whole():
    network = SleepStager(context=2, **SIZES).eval()
    night = torch.randn(300, 1, 3000)
    with torch.no_grad():
        torch.testing.assert_close(
            predict_night(network, night.numpy(), [[0]]), network(night[None])[0].softmax(-1)
        )


def test_peephole_cells_match_a_step_by_step_computation():
    cell, x = PeepholeDirection(3, 2).double(), torch.randn(1, 6, 3, dtype=torch.float64)
    w = {name: value.numpy() for name, value in cell.state_dict().items()}
    h, c, expected = np.zeros(2), np.zeros(2), []
    for step in x[0].numpy():
        z = w["input.weight"] @ step + w["input.bias"] + w["recurrent.weight"] @ h
        i = special.expit(z[0:2] + w["peepholes"][0] * c)
        f = special.expit(z[2:4] + w["peepholes"][1] * c)
        c = f * c + i * np.tanh(z[4:6])
        h = special.expit(z[6:8] + w["peepholes"][2] * c) * np.tanh(c)
        expected.append(h)
    np.testing.assert_allclose(cell(x)[0].detach(), expected)


@torch.no_grad()
def test_closed_peepholes_give_pytorchs_lstm():
    ours, theirs = (
        PeepholeLSTM(3, 4, 2, 0),
        torch.nn.LSTM(3, 4, 2, batch_first=True, bidirectional=True),
    )
    for suffix, layers in (("", ours.onward), ("_reverse", ours.backward)):
        for depth, layer in enumerate(layers):
            ih, hh, *biases = (
                getattr(theirs, f"{k}_l{depth}{suffix}")
                for k in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
            )
            layer.load_state_dict(
                {
                    "input.weight": ih,
                    "input.bias": sum(biases),
                    "recurrent.weight": hh,
                    "peepholes": torch.zeros(3, 4),
                }
            )
    x = torch.randn(2, 7, 3)
    torch.testing.assert_close(ours(x)[0], theirs(x)[0])


def test_deepsleepnets_defaults_are_the_papers_at_100_hz():
    arguments = DeepSleepNet(lstm_size=4, **SIZES).get_config()["arguments"]
    sizes = [
        [arguments[path][key] for key in ("kernel", "stride", "padding")]
        for path in ("small", "large")
    ]
    assert sizes == [[50, 6, 22], [400, 50, 175]]


@pytest.mark.parametrize(
    ("cls", "arguments", "numbers"),
    [
        (SleepStager, {"n_times": 100}, "100 samples.*kernel of 50 and a pool of 13"),
        (DeepSleepNet, {"n_times": 100}, "100 samples.*kernel 400"),
        (SincShallowNet, {"sfreq": 64}, "36 Hz.*32 Hz"),
        (SincShallowNet, {"kernel": 32}, "32 taps"),
        (USleep, {"kernel_seconds": 0.001}, "0 samples"),
    ],
)
def test_sizes_that_cannot_work_are_refused_with_the_numbers(cls, arguments, numbers):
    with pytest.raises(HypnotorchError, match=numbers):
        cls(**SIZES | arguments)


def test_usleep_averages_the_votes_of_channel_pairs_and_stages_finely():
    network = USleep(depth=3, **SIZES | {"n_chans": 2}).eval()
    night = np.random.default_rng(0).standard_normal((4, 3, 3000), np.float32)
    votes = [predict_night(network, night, [pair]) for pair in ([0, 2], [1, 2])]
    torch.testing.assert_close(
        predict_night(network, night, [[0, 2], [1, 2]]), (votes[0] + votes[1]) / 2
    )
    assert predict_night(network, night, [[0, 2]], per_epoch=6).shape == (24, 5)


def test_sinc_filters_are_scipys_band_passes():
    network = SincShallowNet(**SIZES)
    for index, taps in enumerate(network.filters().detach().numpy()):
        expected = signal.firwin(33, [5 + index, 9 + index], pass_zero=False, fs=100)
        np.testing.assert_allclose(taps / taps[16], expected / expected[16], atol=1e-5)


def test_learnt_cut_offs_stay_ordered_and_in_range():
    network = SincShallowNet(**SIZES)
    with torch.no_grad():
        network.above_minimum.normal_(0, 60)
        network.widths.normal_(0, 60)[0] = 0
    low, high = network.bands()
    assert (low >= 1).all() and (low < high).all() and (high <= 50).all()
    assert network.filters().isfinite().all()
