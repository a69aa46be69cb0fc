"""Estimating batch-norm statistics again, with dropout off.

Where dropout comes before a norm, the variances gathered in training are larger than those that
the norm sees when it scores.
"""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm


@torch.no_grad()
def reestimate(module: nn.Module, batches: Iterable[Tensor]) -> None:
    """Set the running statistics of every batch norm to those of `batches`."""
    norms = [m for m in module.modules() if isinstance(m, _BatchNorm) and m.track_running_stats]
    if not norms:
        return
    modes = {part: part.training for part in module.modules()}
    settings = {norm: (norm.momentum, copy.deepcopy(norm.num_batches_tracked)) for norm in norms}
    device, seen = next(module.parameters()).device, 0
    module.eval()
    try:
        for x in batches:
            seen += len(x)
            for norm in norms:  # A mean over the batches, weighted by their sizes.
                norm.training, norm.momentum = True, len(x) / seen
            module(x.to(device))
    finally:
        for part, training in modes.items():
            part.training = training
        for norm, (momentum, tracked) in settings.items():
            norm.momentum, norm.num_batches_tracked = momentum, tracked
