"""A bar on the terminal for the loop that is under way."""

from typing import Any

from lightning import Callback, Trainer
from typing_extensions import override

from hypnotorch.terminal import progress_bar


class PassProgress(Callback):
    """A bar that stays below hypnotorch's messages, and counts passes."""

    def __init__(self, name: str) -> None:
        self.name, self.bar = name, progress_bar()
        self.line = self.bar.add_task(name)

    @override
    def on_train_epoch_start(self, trainer: Trainer, _: Any) -> None:
        self._start(
            f"{self.name} {trainer.current_epoch + 1}/{trainer.max_epochs}",
            trainer.num_training_batches,
        )

    @override
    def on_test_start(self, trainer: Trainer, _: Any) -> None:
        self._start("Testing", sum(trainer.num_test_batches))

    @override
    def on_predict_start(self, trainer: Trainer, _: Any) -> None:
        self._start("Scoring the training split", sum(trainer.num_predict_batches))

    def _start(self, description: str, total: float) -> None:
        self.bar.reset(self.line, total=total, description=description)
        self.bar.start()

    def _advance(self, *_: Any, **__: Any) -> None:
        self.bar.advance(self.line)

    def _stop(self, *_: Any, **__: Any) -> None:
        self.bar.stop()

    on_train_batch_end = on_test_batch_end = on_predict_batch_end = _advance
    teardown = on_exception = _stop
