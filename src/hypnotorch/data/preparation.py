"""From a source to stored nights. Any number of processes may do this at once."""

import logging
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import TypeVar

from hypnotorch.channels.cohort import choose_for_cohort
from hypnotorch.channels.leads import Leads
from hypnotorch.channels.matching import electrodes
from hypnotorch.channels.montage import Mode, Montage, slot_kind
from hypnotorch.data import checks
from hypnotorch.data.facts import check_covariates
from hypnotorch.data.nights import Opened, PreparedNight, open_listed, prepare_night
from hypnotorch.data.options import DataOptions
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.sources.source import Night, Source, cohorts_of, match_subjects
from hypnotorch.data.splits import Split
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.naming import option
from hypnotorch.night import InputSpec
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")

_ERRORS_SHOWN = 10
_LONG_SECONDS = 30 * 3600  # A longer recording takes a gigabyte to prepare, so they take turns.


def prepare_nights(
    source: Source,
    options: DataOptions,
    input_spec: InputSpec,
    *,
    will_split: bool = False,
    check_exclusions: bool = True,
) -> PreparedData:
    """Fetch and store what is missing. Every subject is a test subject until `split_nights`.

    Args:
        will_split: Refuse an impossible split now, before any download.
        check_exclusions: Refuse to exclude a channel that none of these nights has.
    """
    wanted = _select(source.find(), options)
    cohorts = cohorts_of(wanted)
    check_covariates(wanted, options.covariates)
    if will_split:
        options.split.apply([night.subject for night in wanted], cohorts)
    input_spec = _with_named_channels(input_spec, options, source)

    jobs = options.prepare_jobs
    opened, errors = _for_each(
        lambda n: open_listed(n, options, source.cache_dir), source.fetch(wanted), "Reading", jobs
    )
    if input_spec.labels:
        opened = _with_labels(opened, source, lenient=bool(errors))
    nights: list[PreparedNight] = []
    if opened:
        if check_exclusions:
            options.leads.check_exclusions(night.recording for _, night in opened)
        input_spec = _with_cohort_channels(input_spec, options, opened)
        if jobs is None and any(night.recording.span > _LONG_SECONDS for _, night in opened):
            jobs = 1
        nights, more = _for_each(
            lambda night: prepare_night(night, options, input_spec, source.cache_dir),
            opened,
            "Preparing",
            jobs,
        )
        errors += more
    checks.log_notes(nights)
    _check_errors(errors, len(nights), options)

    warnings = [f"Skipped: {error}" for error in errors]
    warnings += checks.option_warnings(opened, options) + checks.signal_warnings(nights, input_spec)
    everyone = sorted({night.subject for night in nights})
    data = PreparedData(nights, Split([], [], everyone), options, input_spec, cohorts, warnings)
    checks.log_summary(data)
    return data


def split_nights(data: PreparedData) -> Split:
    """Split the subjects. Those without stages could not be tested on, so they only pre-train."""
    everyone = {night.subject for night in data.nights}
    labelled = {night.subject for night in data.nights if night.labelled}
    split = data.options.split.apply(sorted(labelled or everyone), data.cohorts)
    return split._replace(train=sorted(everyone - {*split.val, *split.test}))


def _select(nights: list[Night], options: DataOptions) -> list[Night]:
    if options.subjects is not None:
        known = sorted({night.subject for night in nights})
        subjects = match_subjects(options.subjects, known, option("subjects"), cohorts_of(nights))
        nights = [night for night in nights if night.subject in subjects]
    if options.nights is not None:
        nights = [night for night in nights if night.number in options.nights]
    if not nights:
        raise HypnotorchError(
            f"No recording has a night number in {option('nights', options.nights)}."
        )
    return nights


def _with_named_channels(input_spec: InputSpec, options: DataOptions, source: Source) -> InputSpec:
    slots, known = options.slots, set(map(electrodes, source.known_channels))
    for slot in slots:
        if known and known.isdisjoint(map(electrodes, slot)):
            raise HypnotorchError(
                f"{options.name} has no channel '{slot[0]}'. "
                f"Choose {option('channels')} from {listing(source.known_channels)}."
            )
    if not slots:
        return input_spec
    if input_spec.trained:
        return replace(input_spec, montage=input_spec.montage.named(slots))
    kinds = [slot_kind(slot) for slot in slots]
    return replace(input_spec, montage=Montage(slots, kinds, input_spec.montage.mode, "user"))


def _with_cohort_channels(
    input_spec: InputSpec, options: DataOptions, opened: list[Opened]
) -> InputSpec:
    """Settle the inputs of a new model that needs the same number from every night."""
    montage = input_spec.montage
    settled = montage.chosen_by == "user" or input_spec.trained
    if settled or not (montage.mode == "fixed" or options.common_channels):
        return input_spec
    if not montage.slots:
        raise HypnotorchError(
            f"This model prefers no channels: name them with {option('channels')}."
        )
    unlisted = [own.leads for night, own in opened if not night.channels]
    if listed := [night.channels for night, _ in opened if night.channels]:
        return replace(input_spec, montage=_manifest_montage(listed, unlisted, montage.mode))
    chosen, changes = choose_for_cohort(
        unlisted, montage.names, montage.mode, options.common_channels
    )
    if changes:
        log.info(
            f"The model cannot have its usual channels. {' '.join(changes)} "
            f"Choose others with {option('channels')}."
        )
    return replace(input_spec, montage=chosen)


def _manifest_montage(listed: list[tuple[str, ...]], unlisted: list[Leads], mode: Mode) -> Montage:
    """Return the manifest's channels. Nights without an entry get channels of the same kinds."""
    slots = [list(names) for names in zip(*listed, strict=False)]
    if unlisted:
        others, _ = choose_for_cohort(unlisted, [slot[0] for slot in slots], mode)
        for slot, names in zip(slots, others.slots, strict=False):
            slot[:0] = names
    slots = [list(dict.fromkeys(slot)) for slot in slots]
    return Montage(slots, [slot_kind(slot) for slot in slots], mode, "cohort")


def _with_labels(opened: list[Opened], source: Source, lenient: bool) -> list[Opened]:
    unlabelled = [(night, own) for night, own in opened if not own.labelled]
    if not unlabelled:
        return opened
    causes = [str(error) for _, own in unlabelled for error in own.without_stages]
    names = listing(night.name for night, _ in unlabelled)
    found = " ".join(filter(None, [f"{names}.", *causes[:1], source.explain_unpaired()]))
    if len(unlabelled) == len(opened) and not lenient:
        raise HypnotorchError(
            f"No stages were found for {found} Put a hypnogram of the same name beside each "
            f"recording, name them in {option('manifest')}, or pre-train without labels: "
            f"{option('ssl', 'relative_positioning')}."
        )
    log.warning(f"Left out for lack of stages: {found}")
    return [(night, own) for night, own in opened if own.labelled]


def _check_errors(errors: list[str], n_prepared: int, options: DataOptions) -> None:
    if not errors or (options.skip_unreadable and n_prepared):
        return
    lines = errors[:_ERRORS_SHOWN]
    if len(errors) > _ERRORS_SHOWN:
        lines.append(f"... and {len(errors) - _ERRORS_SHOWN} more.")
    if n_prepared:
        lines.append(
            f"The rest ({counted(n_prepared, 'recording')}) is prepared and kept. "
            f"To continue with that alone, add {option('skip_unreadable', True)}."
        )
    raise HypnotorchError("\n".join(lines))


def _for_each(
    work: Callable[[Item], Result], items: Sequence[Item], description: str, n_jobs: int | None
) -> tuple[list[Result], list[str]]:
    """Return the results of `work`, and the message for each item that has an error.

    Threads suffice, since NumPy and SciPy release the interpreter's lock.
    """
    results, errors = [], []
    pool = ThreadPoolExecutor(n_jobs or min(os.cpu_count() or 1, 8))
    try:
        with progress_bar() as bar:
            futures = [pool.submit(copy_context().run, work, item) for item in items]
            for future in bar.track(futures, description=description):
                try:
                    results.append(future.result())
                except HypnotorchError as error:
                    errors.append(str(error))
    finally:
        pool.shutdown(cancel_futures=True)
    return results, errors
