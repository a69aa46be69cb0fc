"""Which devices a run uses, at what precision, and the Trainer for them."""

import logging
import os
import warnings
from dataclasses import dataclass
from typing import Any, Self

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from hypnotorch.errors import HypnotorchError, counted

_OURS: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,  # Our samplers know their rank.
}


@dataclass(frozen=True)
class Devices:
    arguments: dict[str, Any]  # for the Trainer, with nothing left on "auto"
    per_node: int

    @classmethod
    def resolve(cls, config: dict[str, Any]) -> Self:
        quieten_lightning()
        arguments = {key: value for key, value in config.items() if value is not None}
        accelerator, available = _find_accelerator(arguments.get("accelerator", "auto"))
        wanted = arguments.get("devices", 1)
        if wanted in ("auto", -1):
            wanted = available if accelerator == "cuda" else 1
        indices = (
            wanted if isinstance(wanted, list) else range(wanted) if isinstance(wanted, int) else []
        )
        if not indices or not all(isinstance(i, int) and 0 <= i < available for i in indices):
            raise HypnotorchError(
                f"trainer.devices={wanted} is not possible: this machine has "
                f"{counted(available, f'{accelerator.upper()} device')}. Give a count, or a list."
            )
        if arguments.get("precision", "auto") == "auto":
            arguments["precision"] = _best_precision(accelerator)
        elif str(arguments["precision"]) in ("64", "64-true", "16-true", "bf16-true"):
            raise HypnotorchError(
                f"trainer.precision={arguments['precision']} would change the type of the weights. "
                "Use 32-true, bf16-mixed or 16-mixed."
            )
        devices = cls(arguments | {"accelerator": accelerator, "devices": wanted}, len(indices))
        try:
            devices.trainer()
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise HypnotorchError(f"The trainer settings are not possible: {error}") from error
        return devices

    @property
    def world_size(self) -> int:
        return self.per_node * int(self.arguments.get("num_nodes", 1))

    @property
    def launched_externally(self) -> bool:
        """Whether srun, torchrun or our first rank has started this process as one of several."""
        return self.world_size > 1 and ("LOCAL_RANK" in os.environ or _under_srun())

    @property
    def rank(self) -> int:
        if self.world_size == 1:
            return 0
        if _under_srun() or TorchElasticEnvironment.detect():
            return int(self._environment().global_rank())
        cluster = LightningEnvironment()
        return cluster.node_rank() * self.per_node + cluster.local_rank()

    @property
    def first(self) -> torch.device:
        """Where the work that follows training runs."""
        accelerator, devices = self.arguments["accelerator"], self.arguments["devices"]
        index = devices[0] if isinstance(devices, list) else 0
        return torch.device("cuda", index) if accelerator == "cuda" else torch.device(accelerator)

    def describe(self) -> str:
        name = self.arguments["accelerator"].upper()
        count = f"{self.world_size} × " if self.world_size > 1 else ""
        return f"{count}{name}, {self.arguments['precision']}"

    def trainer(self, *plugins: Any, **arguments: Any) -> Trainer:
        strategy: dict[str, Any] = {"strategy": "ddp" if self.world_size > 1 else "auto"}
        plugged: dict[str, Any] = {"plugins": [self._environment(), *plugins]}
        return Trainer(**_OURS | strategy | self.arguments | plugged | arguments)

    def _environment(self) -> Any:
        # Left to itself, Lightning takes any SLURM job for one whose ranks srun has started.
        if self.world_size > 1 and TorchElasticEnvironment.detect():
            return TorchElasticEnvironment()
        if self.world_size > 1 and _under_srun():
            return SLURMEnvironment(auto_requeue=False)
        return LightningEnvironment()


def _under_srun() -> bool:
    several = int(os.environ.get("SLURM_NTASKS", 1)) > 1 and "SLURM_STEP_ID" in os.environ
    return several and SLURMEnvironment.detect() and "LOCAL_RANK" not in os.environ


def _find_accelerator(name: str) -> tuple[str, int]:
    counts = {
        "cuda": torch.cuda.device_count() if torch.cuda.is_available() else 0,
        "mps": int(torch.backends.mps.is_available()),
        "cpu": 1024,
    }
    choices = {"auto": list(counts), "gpu": ["cuda", "mps"]}.get(name, [name])
    if not set(choices) <= counts.keys():
        raise HypnotorchError(f"trainer.accelerator={name} is unknown. Use cpu, cuda, mps or auto.")
    for choice in choices:
        if counts[choice]:
            return choice, counts[choice]
    device = "Apple GPU (MPS)" if name == "mps" else "CUDA GPU"
    raise HypnotorchError(
        f"No {device} is available to PyTorch {torch.__version__}. Use trainer=cpu, "
        "or check the driver and that this build of PyTorch supports it."
    )


def _best_precision(accelerator: str) -> str:
    if accelerator != "cuda":
        return "32-true"
    # Older cards only emulate bfloat16, slowly.
    return "bf16-mixed" if torch.cuda.is_bf16_supported(including_emulation=False) else "16-mixed"


def quieten_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", module=r"lightning\.")
