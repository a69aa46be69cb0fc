"""The architectures: plain `nn.Module`s that know nothing of files, Lightning or Hydra."""

from hypnotorch.networks.braindecode import BraindecodeModel
from hypnotorch.networks.custom import CustomNetwork
from hypnotorch.networks.deepsleepnet import DeepSleepNet
from hypnotorch.networks.merged import MergedStages
from hypnotorch.networks.network import Network
from hypnotorch.networks.probe import ProbedEncoder
from hypnotorch.networks.robustsleepnet import RobustSleepNet
from hypnotorch.networks.sincshallownet import SincShallowNet
from hypnotorch.networks.sleepstager import SleepStager
from hypnotorch.networks.sleeptransformer import SleepTransformer
from hypnotorch.networks.tinysleepnet import TinySleepNet
from hypnotorch.networks.usleep import USleep

__all__ = [
    "BraindecodeModel",
    "CustomNetwork",
    "DeepSleepNet",
    "MergedStages",
    "Network",
    "ProbedEncoder",
    "RobustSleepNet",
    "SincShallowNet",
    "SleepStager",
    "SleepTransformer",
    "TinySleepNet",
    "USleep",
]
