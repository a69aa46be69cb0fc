"""Keeping recurrent layers in float32 under `bf16-mixed`.

Autocast runs cuDNN's recurrent layers in float16 whichever type it was asked for. bfloat16 comes
with no loss scaling, so their small gradients would be lost.
"""

from typing import Any

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle


def keep_recurrent_layers_exact(network: nn.Module) -> list[RemovableHandle]:
    """Turn bfloat16 autocast off inside each GRU and LSTM, and return the hooks that do so."""
    hooks = []
    for layer in network.modules():
        if isinstance(layer, nn.RNNBase):
            hooks.append(layer.register_forward_pre_hook(_pause_autocast))
            hooks.append(layer.register_forward_hook(_resume_autocast, always_call=True))
    return hooks


def _pause_autocast(layer: Any, inputs: tuple[Any, ...]) -> Any:
    device = layer.weight_ih_l0.device.type
    layer.autocast_is_paused = (
        torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device) == torch.bfloat16
    )
    if not layer.autocast_is_paused:
        return None
    torch.set_autocast_enabled(device, False)
    return _in_float32(inputs)


def _resume_autocast(layer: Any, *_: Any) -> None:
    if layer.autocast_is_paused:
        torch.set_autocast_enabled(layer.weight_ih_l0.device.type, True)


def _in_float32(value: Any) -> Any:
    if hasattr(value, "float"):  # a tensor, or a packed sequence
        return value.float()
    return tuple(map(_in_float32, value)) if isinstance(value, tuple) else value
