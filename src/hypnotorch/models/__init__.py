"""The networks, with the functions that save, load, share and convert them."""

from typing import Any

from hypnotorch.models.conversion import from_braindecode
from hypnotorch.models.foundation import pretrained_braindecode
from hypnotorch.models.hub import push_to_hub
from hypnotorch.models.loading import from_pretrained
from hypnotorch.models.onnx import export_onnx
from hypnotorch.models.pipeline import with_stages as with_stages
from hypnotorch.models.storage import save_pretrained
from hypnotorch.networks import (
    BraindecodeModel,
    DeepSleepNet,
    Network,
    RobustSleepNet,
    SincShallowNet,
    SleepStager,
    SleepTransformer,
    TinySleepNet,
    USleep,
)
from hypnotorch.networks import CustomNetwork as CustomNetwork
from hypnotorch.networks import ProbedEncoder as ProbedEncoder

__all__ = [
    "BraindecodeModel",
    "DeepSleepNet",
    "Network",
    "RobustSleepNet",
    "SincShallowNet",
    "SleepStager",
    "SleepTransformer",
    "TinySleepNet",
    "USleep",
    "export_onnx",
    "from_braindecode",
    "from_pretrained",
    "pretrained_braindecode",
]


def _from_pretrained(cls: type[Network], source: Any, **options: Any) -> Network:
    """Load a model as `hypnotorch.models.from_pretrained` does, if it is of this class."""
    if not cls.__module__.startswith("hypnotorch."):
        options.setdefault("network", cls)
    return cls.check_instance(from_pretrained(source, **options))


# These three are also methods of every network.
Network.save_pretrained = save_pretrained
Network.push_to_hub = push_to_hub
Network.from_pretrained = classmethod(_from_pretrained)  # type: ignore[assignment]
