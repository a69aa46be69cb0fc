"""Warning of overrides that are valid, but have nothing to act on in this kind of run."""

import logging
from collections.abc import Iterator, Sequence

from hypnotorch.errors import listing
from hypnotorch.experiments.keys import PHASE_KEYS
from hypnotorch.experiments.settings import Settings
from hypnotorch.tasks.recipes import StagingRecipe

log = logging.getLogger(__name__)


def warn_of_idle_keys(settings: Settings, overridden: Sequence[str]) -> None:
    """Log a warning for each of the `overridden` keys that would have no effect."""
    for keys, reason in _idle_keys(settings, overridden):
        if idle := [key for key in overridden if key.startswith(tuple(keys))]:
            log.warning(f"{listing(idle)} cannot apply {reason}")


def _idle_keys(
    settings: Settings, overridden: Sequence[str]
) -> Iterator[tuple[Sequence[str], str]]:
    """Yield the keys that this run does not use, and the end of a sentence that says why."""
    supervised = {PHASE_KEYS[r.phase]: r for r in settings.recipes if isinstance(r, StagingRecipe)}
    if not supervised:
        yield (
            ["model.train", "model.pretrain", "model.fine_tune"],
            f"under ssl={settings.method}, which has no supervised phase. The pretext has "
            "its own keys, like ssl.optimizer.lr.",
        )
    elif not settings.initial_source:
        yield ["model.fine_tune"], "without init=. A new model is trained by model.train."

    has_pretext = not supervised and len(settings.recipes) > 1
    if not has_pretext:
        used = ["ssl.name", "ssl.encoder"] + ([] if supervised else ["ssl.probe_c"])
        yield (
            [key for key in overridden if key.startswith("ssl.") and key not in used],
            "in a run without a pretext task. The keys of supervised training are under "
            "model.train.",
        )

    for key, recipe in supervised.items():
        sampling, length = recipe.sampling, recipe.sequence_length
        by_epoch = isinstance(sampling, dict) or sampling in ("epochs", "oversampled")
        if by_epoch and "sequence_length" not in settings.model.net:
            yield [f"{key}.sequence_length"], f"with {key}.sampling={sampling}."
        if sampling != "sequences":
            yield [f"{key}.sequence_step"], f"with {key}.sampling={sampling}."
        elif (recipe.sequence_step or 0) > length:
            yield [f"{key}.sequence_step"], f"above the sequences' length, so it is {length}."

    step, most = map(settings.model.net.get, ("step", "sequence_length"))
    if isinstance(step, int) and isinstance(most, int) and step > most:
        yield ["model.net.step"], f"above the sequences' length, so it is {most}."
    if settings.data.split.folds:
        yield ["data.split.test"], "beside data.split.folds, since the fold is the test split."
