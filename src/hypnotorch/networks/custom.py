"""A user's own `nn.Module`, given the API of our networks."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, Self, Unpack

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.errors import HypnotorchError
from hypnotorch.naming import option
from hypnotorch.networks.network import Dimensions, InferenceWindows, Limits, Network
from hypnotorch.networks.user_classes import (
    NetworkClass,
    class_path,
    construct,
    import_class,
    trusted_class,
)


def build_network(
    target: Mapping[str, Any], sequence_length: int, **dimensions: Unpack[Dimensions]
) -> Network:
    """Build what a config's `model.net` names. A class that is no `Network` is wrapped as one."""
    arguments = dict(target)
    cls = import_class(arguments.pop("_target_", "(its _target_ is missing)"))
    try:
        if issubclass(cls, Network):
            return construct(cls, dimensions, arguments)
        return CustomNetwork(cls, arguments, sequence_length, **dimensions)
    except HypnotorchError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        cause = str(error).replace("Network.__init__()", "it").partition("\n")[0].rstrip(".")
        raise HypnotorchError(
            f"{cls.__name__} cannot be built from {option('net')}: {cause}."
        ) from error


class CustomNetwork(Network):
    """A plain `nn.Module`, built from `options` and from the sizes that its constructor takes.

    The module reads single epochs, or sequences if `sequence_length` is over 1. If it has an
    `encode` method, it can be pre-trained without labels, and a `fit_statistics` method is called
    as `Network.fit_statistics` is.
    """

    limits = Limits(fixed_length_in_onnx=True)

    def __init__(
        self,
        module_class: type[nn.Module],
        options: Mapping[str, Any],
        sequence_length: int = 1,
        **dimensions: Unpack[Dimensions],
    ) -> None:
        super().__init__(**dimensions)
        self._arguments = {
            "class": class_path(module_class),
            "options": dict(options),
            "sequence_length": sequence_length,
        }
        self.context_epochs = sequence_length
        self.inference_windows = InferenceWindows(
            epochs=sequence_length, batch=max(256 // sequence_length, 1)
        )
        self.module: Any = self._new_module(module_class)
        self._check_module()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Some modules keep a tensor of their last step, which torch refuses to copy.
        for module in self.modules():
            for value in (*vars(module).values(), *module.buffers(recurse=False)):
                if isinstance(value, Tensor) and not value.is_leaf:
                    memo[id(value)] = value.detach().clone()
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(vars(self), memo))
        return twin

    @override
    def forward(self, x: Tensor, return_features: bool = False) -> Tensor:
        sequences = x if x.ndim == 4 else x[:, None]
        if return_features:
            result = self._features(sequences)
        elif self.context_epochs > 1:
            result = self.module(sequences)
        else:
            result = self.module(sequences.flatten(0, 1)).unflatten(0, sequences.shape[:2])
        return result if x.ndim == 4 else result[:, 0]

    @override
    def encode(self, x: Tensor) -> Tensor:
        return self.module.encode(x) if hasattr(self.module, "encode") else super().encode(x)

    @override
    def fit_statistics(self, batches: Iterable[Tensor]) -> None:
        if hasattr(self.module, "fit_statistics"):
            self.module.fit_statistics(batches)

    @override
    def encoder_parameters(self) -> list[nn.Parameter]:
        return self._parameters_used_by("encode")

    @override
    def as_target(self) -> dict[str, Any]:
        return {"_target_": self._arguments["class"], **self._arguments["options"]}

    @override
    def untrained(self) -> Network:
        return Network.from_config(self.get_config(), network=type(self.module))

    def reset_head(self, n_outputs: int) -> None:
        """Keep every weight whose shape does not depend on `n_outputs`."""
        old = self.module.state_dict()
        self.n_outputs = n_outputs + 1
        other = self._new_module(type(self.module)).state_dict()
        self.n_outputs = n_outputs
        module = self._new_module(type(self.module)).to(next(self.parameters()))
        kept = {
            k: old[k] for k, value in module.state_dict().items() if value.shape == other[k].shape
        }
        module.load_state_dict(kept, strict=False)
        self.module = module.train(self.training)

    @classmethod
    def _build(cls, arguments: dict[str, Any], network: NetworkClass | None) -> Network:
        return cls(trusted_class(arguments.pop("class"), network), **arguments)

    def _parameters_used_by(self, method: str) -> list[nn.Parameter]:
        """Find the parameters by following the gradient."""
        # A copy on the CPU: cuDNN refuses the gradient of an LSTM or GRU in evaluation mode,
        # and in training mode the batch norms would learn from the blank input.
        with torch.inference_mode(False), torch.enable_grad():
            twin = copy.deepcopy(self).cpu().eval()
            weights = [p.requires_grad_(p.is_floating_point()) for p in twin.parameters()]
            twin.zero_grad()
            blank = torch.zeros(2, self.n_chans, self.n_times).to(weights[0])
            getattr(twin, method)(blank).sum().backward()
        reached = zip(self.parameters(), weights, strict=True)
        return [p for p, copied in reached if p.requires_grad and copied.grad is not None]

    def _has_encoder(self) -> bool:
        return hasattr(self.module, "encode")

    def _new_module(self, module_class: type[nn.Module]) -> nn.Module:
        return construct(module_class, self.dimensions, self._arguments["options"])

    @torch.no_grad()
    def _check_module(self) -> None:
        lead = (2, self.context_epochs) if self.context_epochs > 1 else (2,)
        blank = torch.zeros(*lead, self.n_chans, self.n_times)
        self.eval()
        shape = tuple(self.module(blank).shape)
        if shape != (*lead, self.n_outputs):
            raise HypnotorchError(
                f"{self._arguments['class']} turns {tuple(blank.shape)} into {shape}, "
                f"but must give {(*lead, self.n_outputs)}."
            )
        if self._has_encoder():
            embedding = self.encode(torch.zeros(2, self.n_chans, self.n_times))
            self.n_features = self.n_embedding = embedding.shape[1]
        self.train()
