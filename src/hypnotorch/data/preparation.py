"""From a source to stored nights. Any number of processes may do this at once."""

import logging
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from hypnotorch.channels.cohort import choose_for_cohort
from hypnotorch.channels.leads import Leads
from hypnotorch.channels.matching import electrodes
from hypnotorch.channels.montage import Mode, Montage, slot_kind
from hypnotorch.data import checks
from hypnotorch.data.facts import check_covariates
from hypnotorch.data.named import described_cohorts
from hypnotorch.data.nights import Opened, PreparedNight, guessed_codes, open_listed, prepare_night
from hypnotorch.data.options import DataOptions
from hypnotorch.data.prepared import PreparedData
from hypnotorch.data.sources.folder import Folder
from hypnotorch.data.sources.source import Night, Source, cohorts_of, match_subjects
from hypnotorch.data.splits import Split
from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.io.hypnograms.stage_names import UnclearCodesError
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
    listed = source.find()
    wanted = select_nights(listed, options, will_split)
    _suggest_cohort(source, listed)
    cohorts = cohorts_of(wanted)
    check_covariates(wanted, options.covariates, option("covariates"))
    check_covariates(wanted, options.subgroups, option("subgroups"))
    if will_split:
        options.split.apply([night.subject for night in wanted], cohorts)
    input_spec = _with_named_channels(input_spec, options, source, wanted)

    jobs = options.prepare_jobs
    opened, errors = _open_all(source.fetch(wanted), options, source.cache_dir)
    if input_spec.labels and not options.teacher:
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
        errors += [str(error) for _, error in more]
    checks.log_notes(nights)
    _check_errors(errors, len(nights), options)

    warnings = [f"Skipped: {error}" for error in errors]
    warnings += checks.option_warnings(opened, options) + checks.signal_warnings(nights, input_spec)
    warnings += checks.label_warnings(opened)
    if options.soft_labels and all(night.votes is None for night in nights):
        raise HypnotorchError(
            f"{option('soft_labels', True)} needs the scorers' votes, and no hypnogram has any. "
            "Put the consensus files of `hypnotorch agree` beside the recordings."
        )
    if len(wanted) == len(listed):
        names = {night.name for night in nights}
        stored = [(night, own.hypnogram.stages) for night, own in opened if night.name in names]
        whole_nights = options.wake_margin_minutes is None and not options.in_bed
        warnings += source.compare_with_published(stored, whole_nights)
    split = Split([], [], sorted({night.subject for night in nights}))
    data = PreparedData(nights, split, options, input_spec, cohorts, warnings, source.citations())
    checks.log_summary(data)
    return data


def split_nights(data: PreparedData) -> Split:
    """Split the subjects. Those without stages could not be tested on, so they only train."""
    everyone = {night.subject for night in data.nights}
    labelled = {night.subject for night in data.nights if night.labelled}
    if data.options.teacher and not labelled:
        log.warning("No night has a person's stages, so nothing can be validated or tested.")
        return Split(sorted(everyone), [], [])
    others_train = bool(labelled and everyone - labelled)
    split = data.options.split.apply(sorted(labelled or everyone), data.cohorts, others_train)
    return split._replace(train=sorted(everyone - {*split.val, *split.test}))


def select_nights(nights: list[Night], options: DataOptions, will_split: bool) -> list[Night]:
    """Return the nights that the options choose."""
    if options.subjects is not None:
        known = sorted({night.subject for night in nights})
        subjects = match_subjects(options.subjects, known, option("subjects"), cohorts_of(nights))
        nights = [night for night in nights if night.subject in subjects]
    if will_split and options.split.file:
        subjects = options.split.subjects_in_file([n.subject for n in nights], cohorts_of(nights))
        nights = [night for night in nights if night.subject in subjects]
    if options.nights is not None:
        nights = [night for night in nights if night.number in options.nights]
    if not nights:
        raise HypnotorchError(
            f"No recording has a night number in {option('nights', options.nights)}."
        )
    return nights


def _suggest_cohort(source: Source, nights: list[Night]) -> None:
    """A folder does not know who its people are, where a public cohort's own file does."""
    for name, cohort in described_cohorts().items() if isinstance(source, Folder) else ():
        if cohort.about.is_distinctive and any(cohort.match(night.path) for night in nights[:50]):
            log.warning(
                f"These files are named as those of {cohort.about.title}. {option('data', name)} "
                "knows its people, stage codes and channels, which a plain folder does not."
            )
            return


def _open_all(
    nights: list[Night], options: DataOptions, cache_dir: Path
) -> tuple[list[Opened], list[str]]:
    """Open the nights. Stage codes that nothing explains get one reading in each cohort."""
    work = partial(open_listed, options=options, cache_dir=cache_dir)
    opened, failed = _for_each(work, nights, "Reading", options.prepare_jobs)
    unclear = {n.name: e.codes for n, e in failed if isinstance(e, UnclearCodesError) and e.codes}
    codes = {night.name: found for night, own in opened if (found := guessed_codes(own))} | unclear
    for group in {(night.cohort, night.stage_map) for night in nights if night.name in unclear}:
        own = [n for n in nights if n.name in codes and (n.cohort, n.stage_map) == group]
        if len(own) > 1:  # If they are still unclear together, none of them can be skipped.
            together = frozenset().union(*(codes[night.name] for night in own))
            again = {night.name: work(night, codes=together) for night in own}
            by_name = {night.name: (night, one) for night, one in opened} | again
            opened = [by_name[night.name] for night in nights if night.name in by_name]
            failed = [(night, error) for night, error in failed if night.name not in again]
    return opened, [str(error) for _, error in failed]


def _with_named_channels(
    input_spec: InputSpec, options: DataOptions, source: Source, nights: list[Night]
) -> InputSpec:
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
    meanings = {label: meaning for night in nights for label, meaning in night.labels.items()}
    kinds = [slot_kind([meanings.get(name, name) for name in slot]) for slot in slots]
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
) -> tuple[list[Result], list[tuple[Item, HypnotorchError]]]:
    """Return the results of `work`, and each item that has an error with that error.

    Threads suffice, since NumPy and SciPy release the interpreter's lock.
    """
    results, errors = [], []
    pool = ThreadPoolExecutor(n_jobs or min(os.cpu_count() or 1, 8))
    try:
        with progress_bar() as bar:
            futures = [pool.submit(copy_context().run, work, item) for item in items]
            for item, future in zip(
                items, bar.track(futures, description=description), strict=True
            ):
                try:
                    results.append(future.result())
                except HypnotorchError as error:
                    errors.append((item, error))
    finally:
        pool.shutdown(cancel_futures=True)
    return results, errors
