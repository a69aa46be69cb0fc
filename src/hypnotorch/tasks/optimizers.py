"""Building a module's optimiser and its learning-rate scheduler."""

import inspect
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning import Trainer
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.scores import monitor_mode
from hypnotorch.naming import option
from hypnotorch.networks import Network

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Optimization:
    """The functions that make an optimiser and its scheduler."""

    optimizer: Callable[..., torch.optim.Optimizer]
    scheduler: Callable[..., Any] | None
    interval: str
    encoder_lr: float | None

    @property
    def default_rate(self) -> float | None:
        """The rate that the optimiser has unless it is given one."""
        rate = _default(self.optimizer, "lr")
        return rate if isinstance(rate, int | float) else None

    def configure(self, module: Any, parameters: Sequence[nn.Parameter], network: Network) -> Any:
        """Return what a module's `configure_optimizers` does."""
        encoder = set(network.encoder_parameters() if self.encoder_lr is not None else ())
        groups: dict[tuple[bool, bool], dict[str, Any]] = {}
        for parameter in parameters:
            decays = parameter.ndim > 1  # Biases, norms and cut-off frequencies do not.
            group = groups.setdefault((parameter in encoder, decays), {"params": []})
            group["params"].append(parameter)
            if not decays:
                group["weight_decay"] = 0.0
            if parameter in encoder:
                group["lr"] = self.encoder_lr
        extra = {} if module.lr is None else {"lr": module.lr}
        # Lightning cannot clip for a fused optimiser under mixed precision.
        can_fuse = module.device.type == "cpu" and module.trainer.precision == "32-true"
        if can_fuse and _default(self.optimizer, "fused") is None:
            extra["fused"] = True
        # The main rate comes first, because that is the one that is logged.
        optimizer = self.optimizer([groups[key] for key in sorted(groups)], **extra)
        if self.scheduler is None:
            return optimizer
        scheduler = self.schedule(
            optimizer, module.monitor, lambda: _length(module.trainer, self.interval)
        )
        config = {"scheduler": scheduler, "interval": self.interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            config |= {"monitor": f"val/{module.monitor}", "strict": False}
        return {"optimizer": optimizer, "lr_scheduler": config}

    def schedule(self, optimizer: Any, monitor: str, length: Callable[[], int]) -> Any:
        """Return the scheduler, with the number of its steps and the encoder's rates filled in."""
        make: Any = self.scheduler
        given, known = getattr(make, "keywords", {}), dict[str, Any]()
        if _default(make, "total_steps") is None and _default(make, "epochs") is None:
            known["total_steps"] = length()
        if getattr(make, "func", make) is ReduceLROnPlateau:
            if self.interval == "step":
                raise ValueError("it follows the validation score, so it cannot go by step")
            known["mode"] = given.get("mode") or monitor_mode(monitor)
        # A scheduler that sets the rates outright would give the encoder the main one.
        rates = [group["lr"] for group in optimizer.param_groups]
        for name in ("max_lr", "base_lr"):
            if rates[0] and isinstance(value := given.get(name), int | float):
                known[name] = [value * rate / rates[0] for rate in rates]
        return make(optimizer, **known)


def check_schedulers(trainer: Trainer) -> None:
    """Refuse a scheduler that would run out before training ends."""
    for config in trainer.lr_scheduler_configs:
        scheduler = config.scheduler
        if isinstance(scheduler, ReduceLROnPlateau) and not sum(trainer.num_val_batches):
            log.info("Without validation subjects, ReduceLROnPlateau never lowers the rate.")
        planned = getattr(scheduler, "total_steps", None)
        if planned is not None and planned < (needed := _length(trainer, config.interval)):
            raise HypnotorchError(
                f"{type(scheduler).__name__} is planned for {planned:,} steps, and the phase has "
                f"{needed:,}. Lower {option('max_epochs')}, or start a new run without total_steps."
            )


def plateau_schedulers(trainer: Trainer) -> list[ReduceLROnPlateau]:
    """Return the schedulers that follow a validation score."""
    schedulers = (config.scheduler for config in trainer.lr_scheduler_configs)
    return [scheduler for scheduler in schedulers if isinstance(scheduler, ReduceLROnPlateau)]


def step_on_plateau(trainer: Trainer, monitored: str) -> None:
    """Give those schedulers the first rank's score, so that all ranks keep one rate."""
    for scheduler in plateau_schedulers(trainer):
        if monitored in trainer.callback_metrics:
            scheduler.step(trainer.strategy.broadcast(float(trainer.callback_metrics[monitored])))


def _default(make: Any, argument: str) -> Any:
    """Return what `make` has for an argument. It is `...` if there is no such argument."""
    parameter = inspect.signature(make).parameters.get(argument)
    return ... if parameter is None else parameter.default


def _length(trainer: Trainer, interval: str) -> Any:
    return trainer.estimated_stepping_batches if interval == "step" else trainer.max_epochs
