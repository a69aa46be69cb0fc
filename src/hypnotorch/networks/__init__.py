"""The architectures: plain `nn.Module`s that know nothing of files, Lightning or Hydra."""

from hypnotorch.networks.braindecode import BraindecodeModel
from hypnotorch.networks.custom import CustomNetwork
from hypnotorch.networks.deepsleepnet import DeepSleepNet
from hypnotorch.networks.merged import MergedStages
from hypnotorch.networks.network import Network
from hypnotorch.networks.probe import ProbedEncoder
from hypnotorch.networks.robustsleepnet import RobustSleepNet
from hypnotorch.networks.seqsleepnet import SeqSleepNet
from hypnotorch.networks.sincshallownet import SincShallowNet
from hypnotorch.networks.sleepstager import SleepStager
from hypnotorch.networks.sleeptransformer import SleepTransformer
from hypnotorch.networks.sleepyco import SleePyCo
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
    "SeqSleepNet",
    "SincShallowNet",
    "SleePyCo",
    "SleepStager",
    "SleepTransformer",
    "TinySleepNet",
    "USleep",
]
