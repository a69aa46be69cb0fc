"""Any model of braindecode, given the API of our networks."""

import contextlib
import inspect
import sys
import types
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import override

from hypnotorch.errors import HypnotorchError, first_line, listing, require_extra
from hypnotorch.naming import option
from hypnotorch.networks.custom import CustomNetwork
from hypnotorch.networks.network import Dimensions, Network
from hypnotorch.networks.user_classes import NetworkClass, construct


class BraindecodeModel(CustomNetwork):
    """A class of `braindecode.models`, which reads single epochs.

    An epoch's embedding is what the model's `final_layer` reads.

    Args:
        name: The name of the class, such as "AttnSleep".
        electrodes: For a model that needs positions, the 10-05 electrode of each channel.
        options: The sizes, and the class's own arguments. Name a layer of `torch.nn` as "ELU".
    """

    model_name = "braindecode"

    def __init__(
        self, name: str | None = None, electrodes: Sequence[str] | None = None, **options: Any
    ) -> None:
        module_class = _named_class(name)
        if name == "REVE":  # Said before it is built, since that starts a download.
            raise HypnotorchError(
                "braindecode's REVE needs positions with each batch: choose another."
            )
        self._positions = {"chs_info": _positions(electrodes)} if electrodes else {}
        sizes: Any = {k: options.pop(k) for k in Dimensions.__annotations__ if k in options}
        accepted = inspect.signature(module_class.__init__).parameters
        takes_all = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
        if not takes_all and (unknown := options.keys() - accepted.keys()):
            own = [key for key in accepted if key not in ("self", *Dimensions.__annotations__)]
            raise HypnotorchError(
                f"braindecode's {name} has no argument {listing(sorted(unknown))}. "
                f"It has {listing(own, most=40)}."
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                super().__init__(module_class, options, **sizes)
        except HypnotorchError:
            raise
        except Exception as error:  # Its models refuse with errors of every kind.
            if "chs_info" in str(error) and not electrodes:
                raise HypnotorchError(
                    f"braindecode's {name} needs the position of each channel. Name their "
                    f"electrodes, like {option('electrodes', ['F3', 'C3', 'O1', 'C4'])}."
                ) from error
            raise HypnotorchError(
                f"braindecode's {name} cannot take these data (n_chans={self.n_chans}, "
                f"n_times={self.n_times}, sfreq={self.sfreq:g}): {first_line(error)}. Change "
                f"{option('channels')}, {option('network_sfreq')} or {option('net')}."
            ) from error
        self._arguments = {"name": name, "options": options | {"electrodes": electrodes}}

    @override
    def encode(self, x: Tensor) -> Tensor:
        with self._inputs_of_head() as inputs:
            self.module(x)
        return torch.cat([features.flatten(1) for features in inputs], dim=1)

    @override
    def trained_parameters(self) -> list[nn.Parameter]:
        return self._parameters_used_by("forward")

    @override
    def as_target(self) -> dict[str, Any]:
        named = {"_target_": "hypnotorch.models.BraindecodeModel", "name": self._arguments["name"]}
        return named | self._arguments["options"]

    @classmethod
    def _build(cls, arguments: dict[str, Any], network: NetworkClass | None) -> Network:
        options = arguments.pop("options")
        return cls(**arguments, **options)

    def _new_module(self, module_class: type[nn.Module]) -> nn.Module:
        import mne

        options = _with_layers(module_class, self._arguments["options"])
        options.pop("electrodes", None)
        with mne.use_log_level("error"):
            return construct(module_class, self.dimensions, options | self._positions)

    def _has_encoder(self) -> bool:
        if not isinstance(getattr(self.module, "final_layer", None), nn.Module):
            return False
        with self._inputs_of_head() as inputs:
            self.module(torch.zeros(2, self.n_chans, self.n_times))
        return bool(inputs) and all(isinstance(x, Tensor) and len(x) == 2 for x in inputs)

    @contextlib.contextmanager
    def _inputs_of_head(self) -> Iterator[list[Tensor]]:
        inputs: list[Tensor] = []
        head = self.module.final_layer
        with contextlib.ExitStack() as hooks:
            for layer in head if isinstance(head, nn.ModuleList) else [head]:
                hook = layer.register_forward_pre_hook(lambda _, x: inputs.extend(x[:1]))
                hooks.enter_context(hook)
            yield inputs


def braindecode_classes() -> dict[str, type[nn.Module]]:
    """Return the models of `braindecode.models` by name."""
    require_extra("braindecode", "braindecode", "A model of braindecode")
    _let_torchaudio_load()
    with warnings.catch_warnings(action="ignore"):
        from braindecode import models

    return {
        name: value
        for name, value in vars(models).items()
        if isinstance(value, type) and {nn.Module, models.EEGModuleMixin} <= set(value.__mro__)
    }


def _named_class(name: str | None) -> type[nn.Module]:
    """The name may come from a file, and can select nothing but one of those models."""
    classes = braindecode_classes()
    if name not in classes:
        cause = f"braindecode has no model {name}" if name else f"{option('name')} is missing"
        raise HypnotorchError(f"{cause}. Choose from {listing(sorted(classes), most=200)}.")
    return classes[name]


def _positions(electrodes: Sequence[str]) -> list[dict[str, Any]]:
    import mne

    renamed = "colin27_1005" in mne.channels.get_builtin_montages()  # in newer MNEs
    montage = "colin27_1005" if renamed else "standard_1005"
    try:
        info = mne.create_info(list(electrodes), 100, "eeg")
        return list(info.set_montage(montage, match_case=False, verbose="error")["chs"])
    except (TypeError, ValueError) as error:
        raise HypnotorchError(
            f"{option('electrodes')} is {electrodes}, but should list electrodes of the 10-05 "
            "system, like [F3,C3]."
        ) from error


def _with_layers(module_class: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Turn names of layers into classes of `torch.nn`. braindecode would import any name."""
    parameters = inspect.signature(module_class.__init__).parameters  # type: ignore[misc]
    result = dict(options)
    for key, value in options.items():
        if key not in parameters or not isinstance(value, str):
            continue
        default = parameters[key].default
        if not isinstance(default, type) or default is inspect.Parameter.empty:
            continue
        name = value.rpartition(".")[2]
        layer = default if name == default.__name__ else getattr(nn, name, None)
        if not isinstance(layer, type):
            raise HypnotorchError(f"{key} is {value}, but must be a layer of torch.nn, like ELU.")
        result[key] = layer
    return result


def _let_torchaudio_load() -> None:
    """PyPI's torchaudio fails to load beside a CPU build of torch, and braindecode imports it.

    braindecode uses only its Python functions, so it can go without the compiled part.
    """
    try:
        import torchaudio  # noqa: F401
    except OSError:
        extension = types.ModuleType("torchaudio._extension")
        vars(extension).update(_IS_TORCHAUDIO_EXT_AVAILABLE=False, fail_if_no_align=lambda f: f)
        sys.modules[extension.__name__] = extension
