"""The networks: plain `nn.Module`s that know nothing of Lightning or Hydra."""

from hypnotorch.models.braindecode import from_braindecode
from hypnotorch.models.coarsened import with_stages as with_stages
from hypnotorch.models.custom import CustomNetwork as CustomNetwork
from hypnotorch.models.deepsleepnet import DeepSleepNet
from hypnotorch.models.network import Network
from hypnotorch.models.probe import ProbedEncoder as ProbedEncoder
from hypnotorch.models.robustsleepnet import RobustSleepNet
from hypnotorch.models.sincshallownet import SincShallowNet
from hypnotorch.models.sleepstager import SleepStager
from hypnotorch.models.usleep import USleep

from_pretrained = Network.from_pretrained

__all__ = [
    "DeepSleepNet",
    "Network",
    "RobustSleepNet",
    "SincShallowNet",
    "SleepStager",
    "USleep",
    "from_braindecode",
    "from_pretrained",
]
