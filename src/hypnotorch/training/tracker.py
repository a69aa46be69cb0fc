"""What a run adds to a Lightning logger: a row for each pass, its results, and patience."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 60  # after a fault, so that a client's retries do not hold up every step
_MOST_WAITING = 10_000


class Tracker(Logger):
    """Goes before one of Lightning's loggers. Once a run has started, a fault is a warning."""

    steps_before = 0  # of earlier phases, each of which counts from 0
    _last_step = 0
    _waiting: deque[Callable[[], object]] | None = None
    _paused_until = 0.0

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._last_step = max(self._last_step, step := self.steps_before + (step or 0))
        self.send(partial(self.write, dict(metrics), step))

    def log_pass(self, row: Mapping[str, Any], number: int) -> None:
        values = {f"{row['phase']}/{key}": value for key, value in row.items() if is_number(value)}
        self.send(partial(self.write_pass, values, number))

    def log_results(self, scores: dict[str, float], figures: Mapping[str, bytes]) -> None:
        # After every step, so that these are the latest values of names like val/kappa.
        step = max(self._last_step, self.steps_before) + 1
        self._paused_until = 0
        self.send(partial(self.write_results, scores, figures, step))

    def close(self, succeeded: bool) -> None:
        self._paused_until = 0
        self.send(partial(self.end, succeeded))
        if self._waiting:
            log.warning("The tracker lacks the end of this run. The run's folder has all of it.")

    def send(self, message: Callable[[], object]) -> None:
        """Do it now or, while the tracker fails, later."""
        if self._waiting is None:
            self._waiting = deque(maxlen=_MOST_WAITING)
        self._waiting.append(message)
        try:
            while self._waiting and time.monotonic() >= self._paused_until:
                self._waiting[0]()
                self._waiting.popleft()
        except Exception as error:  # Each client has error types of its own.
            self._paused_until = time.monotonic() + _PAUSE_SECONDS
            self._waiting.rotate(-1)  # One that it will never take must not block the rest.
            log.warning(f"The tracker failed ({brief(error)}). The run goes on, and tries again.")

    def write(self, values: dict[str, float], step: int) -> None:
        super().log_metrics(values, step)  # type: ignore[safe-super]

    def write_pass(self, values: dict[str, float], number: int) -> None:
        self.write(values, number)

    def write_results(
        self, scores: dict[str, float], figures: Mapping[str, bytes], step: int
    ) -> None:
        self.write(scores, step)

    def end(self, succeeded: bool) -> None:
        self.finalize("success" if succeeded else "failed")


class NoTracker(Tracker, DummyLogger):
    """For the ranks that do not write."""


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def brief(error: Exception) -> str:
    return " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
