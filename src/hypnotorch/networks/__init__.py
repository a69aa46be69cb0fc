"""The architectures: plain `nn.Module`s that know nothing of files, Lightning or Hydra."""

from hypnotorch.networks.custom import CustomNetwork
from hypnotorch.networks.deepsleepnet import DeepSleepNet
from hypnotorch.networks.merged import MergedStages
from hypnotorch.networks.network import Network
from hypnotorch.networks.probe import ProbedEncoder
from hypnotorch.networks.robustsleepnet import RobustSleepNet
from hypnotorch.networks.sincshallownet import SincShallowNet
from hypnotorch.networks.sleepstager import SleepStager
from hypnotorch.networks.usleep import USleep

__all__ = [
    "CustomNetwork",
    "DeepSleepNet",
    "MergedStages",
    "Network",
    "ProbedEncoder",
    "RobustSleepNet",
    "SincShallowNet",
    "SleepStager",
    "USleep",
]
