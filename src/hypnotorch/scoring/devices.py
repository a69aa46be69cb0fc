"""The device that a user names."""

import torch

from hypnotorch.errors import HypnotorchError, first_line
from hypnotorch.naming import option


def find_device(name: str) -> torch.device:
    """Return cpu, cuda, cuda:N or mps once it has been tried. For auto, return the best."""
    if name == "auto":
        on_mac = torch.backends.mps.is_available()
        name = "cuda" if torch.cuda.is_available() else "mps" if on_mac else "cpu"
    if name.partition(":")[0] not in ("cpu", "cuda", "mps"):
        raise HypnotorchError(
            f"{option('device')} is '{name}', but must be cpu, cuda, cuda:N, mps or auto."
        )
    try:
        torch.ones(1, device=name).add(1).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = first_line(error)
        raise HypnotorchError(
            f"{option('device', name)} is not available to PyTorch {torch.__version__} ({cause}). "
            f"Use {option('device', 'cpu')}, or check the driver and that this build of PyTorch "
            "supports it."
        ) from error
    return torch.device(name)
