"""What a run adds to a Lightning logger: a row for each pass, its results, and retries."""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from typing_extensions import override

from hypnotorch.errors import first_line
from hypnotorch.evaluation.scores import HEADLINE

log = logging.getLogger(__name__)

Tables = Mapping[str, Sequence[Mapping[str, Any]]]  # the rows of each, by its name

_PAUSE_SECONDS = 60  # after an error, so that a client's retries do not hold up every step
_MOST_WAITING = 10_000
_RESULTS = {f"test/{name}" for name in ("loss", *HEADLINE)}  # which `log_results` sends


class Tracker(Logger):
    """A mixin for one of Lightning's loggers. Once a run has started, its errors are warnings."""

    steps_before = 0  # of earlier phases, each of which counts from 0
    has_passes = True
    _last_step = 0
    _waiting: deque[Callable[[], object]] | None = None
    _paused_until = 0.0

    @override
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._last_step = max(self._last_step, step := self.steps_before + (step or 0))
        values = {name: value for name, value in metrics.items() if name not in _RESULTS}
        if self.has_passes:  # `log_pass` sends these, under the name of their phase.
            values = {name: value for name, value in values.items() if not name.startswith("val/")}
        if values.keys() - {"epoch"}:
            self.send(partial(self.write, values, step))

    def log_pass(self, row: Mapping[str, Any], number: int) -> None:
        """Send a row of the history, as the pass `number` of the whole run."""
        values = {f"{row['phase']}/{key}": value for key, value in row.items() if _is_number(value)}
        self.send(partial(self.write_pass, values, number))

    def log_results(
        self, scores: dict[str, float], figures: Mapping[str, bytes], tables: Tables
    ) -> None:
        """Send the final scores, figures and tables."""
        # After every step, so that these are the latest values of names like val/kappa.
        step = max(self._last_step, self.steps_before) + 1
        self._paused_until = 0
        self.send(partial(self.write_results, scores, figures, tables, step))

    def close(self, succeeded: bool) -> None:
        """End the tracker's run."""
        self._paused_until = 0
        self.send(partial(self.end, succeeded))
        if self._waiting:
            log.warning("The tracker lacks the end of this run. The run's folder has all of it.")

    def send(self, message: Callable[[], object]) -> None:
        """Call `message` now or, while the tracker fails, later."""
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
            log.warning(
                f"The tracker failed ({first_line(error)}). The run continues, and tries again."
            )

    def write(self, values: dict[str, float], step: int) -> None:
        """Write scalars. A subclass may override this and the three methods that follow."""
        super().log_metrics(values, step)  # type: ignore[safe-super]

    def write_pass(self, values: dict[str, float], number: int) -> None:
        """Write the scalars of one pass."""
        self.write(values, number)

    def write_results(
        self, scores: dict[str, float], figures: Mapping[str, bytes], tables: Tables, step: int
    ) -> None:
        """Write the final scores and figures."""
        self.write(scores, step)

    def end(self, succeeded: bool) -> None:
        """Mark the run as finished or failed."""
        self.finalize("success" if succeeded else "failed")


class NoTracker(Tracker, DummyLogger):
    """The tracker of the ranks that do not write."""


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
