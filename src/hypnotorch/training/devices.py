"""Which devices a run uses, and at what precision."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any, Self

import torch

from hypnotorch.errors import HypnotorchError, counted, first_line
from hypnotorch.naming import option
from hypnotorch.training.launchers import local_rank

log = logging.getLogger(__name__)

KEYS = ("accelerator", "devices", "num_nodes", "precision")


@dataclass(frozen=True)
class Devices:
    """The Trainer's accelerator, devices, nodes and precision, with nothing left on auto."""

    accelerator: str
    devices: int | list[int]  # on each node
    num_nodes: int = 1
    precision: Any = "32-true"

    @classmethod
    def resolve(cls, config: dict[str, Any], long_convolutions: bool = False) -> Self:
        """Choose from the `trainer` config. `long_convolutions` is one of the network's limits."""
        given = {key: config[key] for key in KEYS if config.get(key) is not None}
        wanted = given.get("devices", 1)
        accelerator, available = _find(given.get("accelerator", "auto"), wanted, long_convolutions)
        if wanted in ("auto", -1):
            wanted = available if accelerator == "cuda" else 1
        elif accelerator == "cpu" and isinstance(wanted, list) and given["accelerator"] == "auto":
            wanted = 1  # The list named GPUs.
        indices = range(wanted) if isinstance(wanted, int) else wanted
        if not indices or not all(isinstance(i, int) and 0 <= i < available for i in indices):
            raise HypnotorchError(
                f"{option('devices', wanted)} is not possible: this machine has "
                f"{counted(available, f'{accelerator.upper()} device')}. Give a count, or a list."
            )
        precision = given.get("precision", "auto")
        if precision == "auto":
            precision = _best_precision(accelerator, wanted)
        return cls(accelerator, wanted, given.get("num_nodes", 1), precision)

    @property
    def per_node(self) -> int:
        """The number of processes on each node."""
        return self.devices if isinstance(self.devices, int) else len(self.devices)

    @property
    def world_size(self) -> int:
        """The number of processes in the whole run."""
        return self.per_node * self.num_nodes

    @property
    def first(self) -> torch.device:
        """The device on which the first rank runs."""
        if self.accelerator != "cuda":
            return torch.device(self.accelerator)
        return torch.device("cuda", self.devices[0] if isinstance(self.devices, list) else 0)

    def describe(self) -> str:
        """Return a phrase like "2 × CUDA, bf16-mixed"."""
        count = f"{self.world_size} × " if self.world_size > 1 else ""
        return f"{count}{self.accelerator.upper()}, {self.precision}"


def _find(name: str, wanted: Any, long_convolutions: bool) -> tuple[str, int]:
    """Return the first accelerator that works among those that `name` allows, and its count."""
    for choice in {"auto": ["cuda", "mps", "cpu"], "gpu": ["cuda", "mps"]}.get(name, [name]):
        if choice == "cpu":
            return choice, 1024
        if choice == "cuda" and torch.cuda.is_available():
            count, cause = torch.cuda.device_count(), _cuda_error(wanted)
        elif choice == "mps" and torch.backends.mps.is_available():
            count, cause = 1, _mps_error(long_convolutions)
        else:
            continue
        if cause is None:
            return choice, count
        if name != "auto":
            raise HypnotorchError(f"{cause} Or use {option('trainer', 'cpu')}.")
        log.warning(f"{cause} This run uses the CPU.")
    device = "Apple GPU (MPS)" if name == "mps" else "CUDA GPU"
    raise HypnotorchError(
        f"No {device} is available to PyTorch {torch.__version__}. Use {option('trainer', 'cpu')}, "
        "or check the driver and that this build of PyTorch supports it."
    )


def _cuda_error(wanted: Any) -> str | None:
    """Lightning has `is_available` ask the driver alone, which says nothing of this PyTorch."""
    count = torch.cuda.device_count()
    own = wanted if isinstance(wanted, list) and wanted else range(max(count, 1))
    index = own[local_rank() % len(own)]  # Each rank tries its own card, and loads no other.
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.ones(1, device=f"cuda:{index if index in range(count) else 0}").add(1).item()
    except (RuntimeError, AssertionError) as error:
        cause = first_line(error)
        if "out of memory" in cause or "busy" in cause:
            return f"The GPU is in use ({cause}). Choose another with {option('devices', [1])}."
        return (
            f"PyTorch {torch.__version__} cannot run on this GPU ({cause}). Update the NVIDIA "
            "driver, or install a PyTorch built for an older CUDA, as the README says."
        )
    return None


def _mps_error(long_convolutions: bool) -> str | None:
    if long_convolutions and not torch.backends.mps.is_macos_or_newer(15, 1):
        return "This network's input is too long for Apple's GPU before macOS 15.1. Update macOS."
    return None


def _best_precision(accelerator: str, devices: int | list[int]) -> str:
    if accelerator != "cuda":
        return "32-true"
    # Cards before Ampere only emulate bfloat16, slowly.
    cards = devices if isinstance(devices, list) else range(devices)
    is_native = all(torch.cuda.get_device_capability(card)[0] >= 8 for card in cards)
    return "bf16-mixed" if is_native else "16-mixed"
