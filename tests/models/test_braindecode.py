"""The quick form of `make peers`: braindecode's layers and logits, as recorded there."""

import numpy as np
import pytest
import torch
from helpers import FIXTURES, read_json
from torch import nn

from hypnotorch import HypnotorchError
from hypnotorch.models import from_braindecode

LAYOUTS = read_json(FIXTURES / "braindecode_layouts.json")


def rebuild(layout):
    """Return a module with the recorded layers and attributes, which cannot compute."""
    if "layer" in layout:
        return eval(layout["layer"], vars(nn) | {"same": "same"})
    module = getattr(nn, layout["class"], None) or type(layout["class"], (nn.Module,), {})
    module = module()
    vars(module).update(layout["attributes"])
    for name, shape in layout["tensors"].items():
        module.register_buffer(name, torch.empty(shape))
    for name, child in layout["children"].items():
        module.add_module(name, rebuild(child))
    return module


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_converted_network_gives_braindecodes_logits(name):
    with np.load(FIXTURES / "braindecode_outputs.npz") as file:
        saved = {
            key.partition("/")[2]: torch.from_numpy(file[key])
            for key in file
            if key.startswith(f"{name}/")
        }
    x, logits = saved.pop("x"), saved.pop("logits")
    module = rebuild(LAYOUTS[name])
    module.load_state_dict(saved)
    torch.testing.assert_close(
        from_braindecode(module.eval())(x.float()), logits, atol=1e-4, rtol=0
    )


def test_another_module_is_refused():
    with pytest.raises(HypnotorchError, match="Linear cannot be converted"):
        from_braindecode(nn.Linear(2, 2))
