"""Sources, the store, splits, samplings and the DataModule."""

from hypnotorch.data.pretext_sampling import (
    Pairs,
    PretextSampling,
    Stretches,
    Triples,
    UnlabelledEpochs,
)
from hypnotorch.data.sampling import (
    BalancedSequences,
    ConsecutiveSequences,
    Epochs,
    Nights,
    Sampling,
    Sequences,
)
from hypnotorch.data.sources.cohort import Cohort
from hypnotorch.data.sources.source import Night, Source
from hypnotorch.preprocessing import Preprocessing

__all__ = [
    "BalancedSequences",
    "Cohort",
    "ConsecutiveSequences",
    "Epochs",
    "Night",
    "Nights",
    "Pairs",
    "Preprocessing",
    "PretextSampling",
    "Sampling",
    "Sequences",
    "Source",
    "Stretches",
    "Triples",
    "UnlabelledEpochs",
]
