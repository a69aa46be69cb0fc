"""Turning braindecode's networks into ours, from their layers alone."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.networks.deepsleepnet import DeepSleepNet
from hypnotorch.networks.layers import ACTIVATIONS
from hypnotorch.networks.network import Dimensions, Network
from hypnotorch.networks.sincshallownet import SincShallowNet
from hypnotorch.networks.sleepstager import SleepStager
from hypnotorch.networks.usleep import USleep

_WEIGHTED = (nn.Conv1d, nn.Conv2d, nn.Linear, nn.LSTM, nn.BatchNorm1d, nn.BatchNorm2d)


def from_braindecode(module: nn.Module) -> Network:
    """Return the network that computes what a braindecode 1.8 `module` does, weights included.

    For sequences, U-Sleep gives (batch, epochs, stages) where braindecode has the stages first.
    """
    names = [cls.__name__ for cls in type(module).__mro__ if cls.__name__ in _CONVERTERS]
    if not names:
        raise HypnotorchError(
            f"A {type(module).__name__} cannot be converted, only {listing(_CONVERTERS)}."
        )
    if isinstance(getattr(module, "final_layer", None), nn.Identity | type(None)):
        raise HypnotorchError(
            f"This {names[0]} has no classifier: build it with return_feats=False."
        )
    network = _CONVERTERS[names[0]](module)
    return network.to(next(module.parameters()).device).train(module.training)


def _dimensions(module: Any) -> Dimensions:
    try:
        sfreq = module.sfreq
    except ValueError:  # braindecode's DeepSleepNet can be built without one.
        sfreq = module.n_times / 30
    return Dimensions(
        n_chans=module.n_chans, n_outputs=module.n_outputs, n_times=module.n_times, sfreq=sfreq
    )


def _activation(layer: nn.Module) -> str:
    for name, make in ACTIVATIONS.items():
        if repr(make()) == repr(layer).replace("inplace=True", ""):
            return name
    raise HypnotorchError(f"The activation {layer} is not among {listing(ACTIVATIONS)}.")


def _copy(ours: list[nn.Module], theirs: list[nn.Module]) -> None:
    """Copy the weighted layers in order. Their shapes differ only in dimensions of size 1."""
    targets, sources = (
        [layer for part in parts for layer in part.modules() if isinstance(layer, _WEIGHTED)]
        for parts in (ours, theirs)
    )
    for target, source in zip(targets, sources, strict=True):
        weights: dict[str, Tensor] = source.state_dict()
        shapes = target.state_dict()
        target.load_state_dict({key: weights[key].reshape(shapes[key].shape) for key in shapes})


def _chambon(module: Any) -> Network:
    conv, norm, activation, pool, second = module.feature_extractor[:5]
    network = SleepStager(
        n_filters=(conv.out_channels, second.out_channels),
        kernel_seconds=conv.kernel_size[1] / module.sfreq,
        padding_seconds=conv.padding[1] / module.sfreq,
        pool_seconds=pool.kernel_size[1] / module.sfreq,
        batch_norm=isinstance(norm, nn.BatchNorm2d),
        activation=_activation(activation),
        dropout=module.final_layer[0].p,
        **_dimensions(module),
    )
    spatial = [module.spatial_conv] if module.n_chans > 1 else []
    _copy([network], [*spatial, module.feature_extractor, module.final_layer])
    # Their features run filter by filter, and ours channel by channel.
    weight = network.get_parameter("head.weight").data
    by_filter = weight.unflatten(1, (second.out_channels, module.n_chans, -1))
    weight.copy_(by_filter.transpose(1, 2).flatten(1).clone())
    return network


def _deepsleepnet(module: Any) -> Network:
    def sizes(path: Any) -> dict[str, Any]:
        first, deep = path.conv1[0], path.conv2[0]
        pools = [[p.kernel_size[1], p.stride[1], p.padding[1]] for p in (path.pool1, path.pool2)]
        return {
            "filters": first.out_channels,
            "kernel": first.kernel_size[1],
            "stride": first.stride[1],
            "padding": first.padding[1],
            "first_pool": pools[0],
            "deep_filters": deep.out_channels,
            "deep_kernel": deep.kernel_size[1],
            "last_pool": pools[1],
            "activation": _activation(path.conv1[2]),
        }

    network = DeepSleepNet(
        small=sizes(module.cnn1),
        large=sizes(module.cnn2),
        lstm_size=module.bilstm.hidden_size,
        lstm_layers=module.bilstm.num_layers,
        dropout=module.dropout.p,
        sequence_length=1,  # Its LSTM has only ever seen one epoch at a time.
        **_dimensions(module),
    )
    parts = [module.cnn1, module.cnn2, module.bilstm, module.residual_shortcut, module.final_layer]
    _copy([network], parts)
    return network


def _usleep(module: Any) -> Network:
    conv, activation, _ = module.encoder_blocks[0].block_prepool
    depth, widths = len(module.encoder_blocks), module.channels[1:]
    n_filters, complexity = _usleep_growth(widths)
    network = USleep(
        depth=depth,
        n_filters=n_filters,
        complexity=complexity,
        skip_connections=module.decoder_blocks[0].with_skip_connection,
        kernel_seconds=conv.kernel_size[0] / module.sfreq,
        activation=_activation(activation),
        **_dimensions(module),
    )
    ups = [block.block_preskip for block in module.decoder_blocks]
    joins = [block.block_postskip for block in module.decoder_blocks]
    parts = [module.encoder_blocks, module.bottom, *ups, *joins, module.clf, module.final_layer]
    _copy([network], parts)
    return network


def _usleep_growth(widths: list[int]) -> tuple[int, float]:
    """Find arguments that give `widths`, which is all that braindecode keeps of them."""
    for first in (5, *range(1, 1025)):
        counts = [first]
        while len(counts) < len(widths):
            counts.append(int(counts[-1] * 2**0.5))
        low = max(width / count for width, count in zip(widths, counts, strict=True))
        high = min((width + 1) / count for width, count in zip(widths, counts, strict=True))
        if low < high:
            return first, ((low + high) / 2) ** 2
    raise HypnotorchError(f"No U-Sleep has levels of {widths} filters.")


def _sincshallownet(module: Any) -> Network:
    bank, (norm, spatial) = module.sinc_filter_layer, module.depthwiseconv
    _, activation, pool, dropout, _ = module.temporal_aggregation
    network = SincShallowNet(
        n_filters=norm.num_features,
        kernel=bank.kernel_size,
        padding=bank.padding,
        first_freq=bank.min_freq,
        freq_stride=0.0,
        min_freq=bank.min_freq,
        depth_multiplier=spatial.out_channels // norm.num_features,
        pool=pool.kernel_size[1],
        pool_stride=pool.stride[1],
        activation=_activation(activation),
        dropout=dropout.p,
        **_dimensions(module),
    )
    _copy([network], [module])
    low = bank.min_freq + bank.low_freqs[0].abs()
    nyquist = module.sfreq / 2
    # A band that starts above Nyquist runs backwards there, which is the same as its alias.
    aliased = low > nyquist
    with torch.no_grad():
        network.above_minimum.copy_(torch.where(aliased, module.sfreq - low, low) - bank.min_freq)
        network.widths.copy_(torch.where(aliased, low - nyquist, bank.bandwidths[0]))
    return network


_CONVERTERS: dict[str, Callable[[Any], Network]] = {
    "SleepStagerChambon2018": _chambon,
    "DeepSleepNet": _deepsleepnet,
    "USleep": _usleep,
    "SincShallowNet": _sincshallownet,
}
