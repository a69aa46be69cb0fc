"""A model and a recording in, a scored night and its files out."""

from hypnotorch.scoring.api import embed, score
from hypnotorch.scoring.night import ScoredNight

__all__ = ["ScoredNight", "embed", "score"]
