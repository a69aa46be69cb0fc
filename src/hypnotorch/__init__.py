"""Train, compare and apply sleep-staging networks for EEG."""

from typing import TYPE_CHECKING, Any

from hypnotorch.errors import HypnotorchError

if TYPE_CHECKING:
    from hypnotorch.scoring import ScoredNight, score

__version__ = "0.1.0"
__all__ = ["HypnotorchError", "ScoredNight", "score"]


def __getattr__(name: str) -> Any:
    # Scoring needs torch, which `--help` and `inspect` should not wait for.
    if name in __all__:
        from hypnotorch import scoring

        return getattr(scoring, name)
    raise AttributeError(f"module 'hypnotorch' has no attribute {name!r}")
