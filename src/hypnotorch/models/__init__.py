"""The networks, with the functions that save, load, share and convert them."""

from hypnotorch.models.conversion import from_braindecode
from hypnotorch.models.foundation import pretrained_braindecode
from hypnotorch.models.hub import push_to_hub as push_to_hub
from hypnotorch.models.loading import from_pretrained
from hypnotorch.models.onnx import export_onnx
from hypnotorch.models.pipeline import with_stages as with_stages
from hypnotorch.networks import (
    BraindecodeModel,
    CustomNetwork,
    DeepSleepNet,
    Network,
    RobustSleepNet,
    SeqSleepNet,
    SincShallowNet,
    SleepStager,
    SleepTransformer,
    SleePyCo,
    TinySleepNet,
    USleep,
)
from hypnotorch.networks import ProbedEncoder as ProbedEncoder
from hypnotorch.networks.interfaces import (
    CarriesState,
    EmbedsInContext,
    ReadsNeighbours,
    ReadsPast,
    Segments,
)

__all__ = [
    "BraindecodeModel",
    "CarriesState",
    "CustomNetwork",
    "DeepSleepNet",
    "EmbedsInContext",
    "Network",
    "ReadsNeighbours",
    "ReadsPast",
    "RobustSleepNet",
    "Segments",
    "SeqSleepNet",
    "SincShallowNet",
    "SleePyCo",
    "SleepStager",
    "SleepTransformer",
    "TinySleepNet",
    "USleep",
    "export_onnx",
    "from_braindecode",
    "from_pretrained",
    "pretrained_braindecode",
]
