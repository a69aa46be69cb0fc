"""Pooling the folds and seeds of runs, with intervals by bootstrap over subjects."""

import json
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from hypnotorch.errors import HypnotorchError, counted, listing
from hypnotorch.evaluation.scores import HEADLINE, percentile_interval, resample_weights, scores
from hypnotorch.hypnogram import STAGE_SETS, StageSet
from hypnotorch.reports.grouping import (
    BUDGET,
    experiment_key,
    experiment_name,
    format_version,
    split_by_encoder,
    way_of_learning,
    without_data,
)
from hypnotorch.runs.folder import RunFolder
from hypnotorch.runs.results import BASELINES

Confusions = dict[str, NDArray[np.int64]]  # by subject


@dataclass(frozen=True)
class ScoreInterval:
    """A score with its 95% interval."""

    value: float
    low: float = np.nan
    high: float = np.nan


@dataclass
class Experiment:
    """One experiment: for each seed, the test subjects of all its folds."""

    series: str  # the name without the label budget
    budget: int | None
    runs: list[RunFolder]
    entry: str = "test"  # which scores in metrics.json
    by_seed: dict[int, Confusions] = field(default_factory=dict)
    incomplete: bool = False
    method: str = ""  # the name without the data
    short_name: str = ""  # its way of learning, like "cpc" or "supervised"

    @property
    def name(self) -> str:
        """The experiment's name, with its label budget."""
        return self.series + (f", {counted(self.budget, 'label')} a class" if self.budget else "")

    @property
    def marks(self) -> str:
        """What no table or figure may leave out."""
        return " (simulated)" * self.simulated + " (incomplete)" * self.incomplete

    @property
    def label(self) -> str:
        """Its name with its marks."""
        return self.name + self.marks

    @property
    def simulated(self) -> bool:
        """Whether any of its runs had simulated data."""
        return any(run.metrics["simulated"] for run in self.runs)

    @property
    def stage_set(self) -> StageSet:
        """The stages that it tells apart."""
        return STAGE_SETS[self.runs[0].config["data"]["stages"]]

    @property
    def epoch_seconds(self) -> float:
        """The length of its epochs."""
        return float(self.runs[0].config["data"]["epoch_seconds"])

    def by_cohort(self) -> dict[str, "Experiment"]:
        """Return the same experiment on the subjects of each cohort alone."""
        cohorts = {
            subject: entry.get("cohort", "")
            for run in self.runs
            for subject, entry in run.metrics[self.entry]["per_subject"].items()
        }
        parts = {}
        for cohort in sorted(set(cohorts.values())):
            by_seed = {
                seed: own
                for seed, tested in self.by_seed.items()
                if (own := {s: matrix for s, matrix in tested.items() if cohorts[s] == cohort})
            }
            parts[cohort] = replace(self, by_seed=by_seed)
        return parts

    @property
    def subjects(self) -> list[str]:
        """Everyone that some seed was tested on."""
        return sorted({subject for tested in self.by_seed.values() for subject in tested})

    @property
    def confusions(self) -> NDArray[np.int64]:
        """The matrices as (seeds, subjects, stages, stages), zero where a seed lacks a subject."""
        blank = np.zeros((len(self.stage_set),) * 2, int)
        return np.array(
            [[s.get(name, blank) for name in self.subjects] for s in self.by_seed.values()]
        )

    @property
    def has_every_seed(self) -> bool:
        """Whether every seed was tested on every subject, as pairing needs."""
        return all(len(tested) == len(self.subjects) for tested in self.by_seed.values())

    @property
    def n_epochs(self) -> int:
        """The number of test epochs."""
        return int(self.confusions.sum((2, 3)).max(0).sum())

    @property
    def n_parameters(self) -> int | None:
        """The size of its model."""
        return self.runs[0].metrics.get("n_parameters")

    @property
    def training_seconds(self) -> float | None:
        """The mean time that its runs spent in their passes. A baseline has none."""
        times = [run.training_seconds() for run in self.runs] if self.entry == "test" else []
        return float(np.mean(times)) if any(times) else None

    def pooled(self, metric: str) -> NDArray[np.float64]:
        """Return each seed's score over all its test epochs together."""
        return scores(self.confusions.sum(1))[metric]

    def deviation(self, metric: str) -> float | None:
        """Return the standard deviation of a score over the seeds, if there are several."""
        return float(self.pooled(metric).std(ddof=1)) if len(self.by_seed) > 1 else None

    def by_subject(self, metric: str) -> NDArray[np.float64]:
        """Return each subject's score, as the mean over the seeds that tested them."""
        tested = self.confusions.any((2, 3))
        return np.asarray(
            np.where(tested, scores(self.confusions)[metric], 0).sum(0) / tested.sum(0)
        )

    def resampled(self, metric: str) -> NDArray[np.float64]:
        """Return the mean over seeds for each resample. Equal subjects give equal resamples."""
        draws = resample_weights(len(self.subjects))
        return scores(np.einsum("rs,ksij->rkij", draws, self.confusions))[metric].mean(1)

    def estimate(self, metric: str) -> ScoreInterval:
        """Return the mean of a score over the seeds, with its interval."""
        return _estimate(self.pooled(metric).mean(), self.resampled(metric), len(self.subjects))

    def beside_published(self, metric: str) -> float:
        """Return our figure for a key of `published`, like kappa or pretext_accuracy."""
        if metric in HEADLINE:
            return float(self.pooled(metric).mean())
        values, weights = [], []
        for metrics in (run.metrics for run in self.runs):
            part, key = metrics["test"], metric
            if metric.startswith("pretext_"):
                part, key = metrics.get("pretext", {}).get("test"), metric.removeprefix("pretext_")
            elif metric.endswith("_by_night"):
                part = part | metrics.get("mean_over_nights", {})
                key = metric.removesuffix("_by_night")
            if key == "loss" and "cross_entropy" in (part or {}):  # without class weights
                key = "cross_entropy"
            if part and part.get(key) is not None and "confusion" in part:
                values.append(part[key])
                weights.append(np.sum(part["confusion"]))
        return float(np.average(values, weights=weights)) if values else np.nan


@dataclass(frozen=True)
class PairedDifference:
    """Two experiments that were tested on the same subjects."""

    first: Experiment
    second: Experiment

    def estimate(self, metric: str) -> ScoreInterval:
        """Return the first one's score less the second's, with its interval."""
        value = self.first.pooled(metric).mean() - self.second.pooled(metric).mean()
        resampled = self.first.resampled(metric) - self.second.resampled(metric)
        return _estimate(value, resampled, len(self.first.subjects))

    def p_value(self, metric: str) -> float | None:
        """Return Wilcoxon's two-sided signed-rank test over the subjects."""
        from scipy.stats import wilcoxon

        differences = self.first.by_subject(metric) - self.second.by_subject(metric)
        differences = differences[np.isfinite(differences)]
        is_testable = len(differences) > 1 and differences.any()
        return float(wilcoxon(differences).pvalue) if is_testable else None


@dataclass(frozen=True)
class Comparison:
    """Pooled experiments, their differences, and what is wrong with their runs."""

    groups: list[Experiment]
    differences: list[PairedDifference]
    problems: list[str]

    @property
    def run_warnings(self) -> list[str]:
        """What the runs themselves warned of, with each warning once."""
        runs = {run.path: run for group in self.groups for run in group.runs}
        found: dict[str, list[str]] = defaultdict(list)
        for path, run in runs.items():
            for warning in run.metrics.get("warnings", []):
                found[warning].append(str(path))
        return [f"{listing(paths, most=2)}: {warning}" for warning, paths in found.items()]

    def from_best(self) -> list[PairedDifference]:
        """Return each experiment less the one of highest κ that it can be paired with."""
        best: dict[str, PairedDifference] = {}
        for pair in self.differences:
            worse, better = sorted((pair.first, pair.second), key=_kappa)
            if worse.name not in best or _kappa(better) > _kappa(best[worse.name].second):
                best[worse.name] = PairedDifference(worse, better)
        return list(best.values())


def _kappa(experiment: Experiment) -> float:
    return float(np.nan_to_num(experiment.pooled("kappa").mean(), nan=-1))


def _estimate(value: float, resampled: NDArray[np.float64], n_subjects: int) -> ScoreInterval:
    return ScoreInterval(float(value), *percentile_interval(resampled, n_subjects))


def compare_runs(runs: list[RunFolder]) -> Comparison:
    """Group runs into experiments, and pair those that share their subjects."""
    problems = []
    alike: dict[str, list[RunFolder]] = defaultdict(list)
    for run in sorted(runs, key=format_version, reverse=True):
        if seen := run.metrics.get("seen_in_training"):
            problems.append(f"{run.path} tests on {listing(seen)}, whom its model was trained on.")
        if run.metrics.get("test"):
            alike[experiment_key(run, alike)].append(run)
        else:
            cause = "has no test scores" if run.metrics else "has not finished"
            problems.append(f"{run.path} {cause}, and is left out.")
    if not alike:
        raise HypnotorchError(" ".join([*problems[:5], "There is nothing to compare."]))
    experiments = [
        pair for key, same in alike.items() for pair in split_by_encoder(json.loads(key), same)
    ]
    settings = [own for own, _ in experiments]
    groups = []
    for own, members in experiments:
        group = Experiment(experiment_name(own, settings), own.get(BUDGET), members)
        group.method = experiment_name(without_data(own), list(map(without_data, settings)))
        # With several models or cohorts, the way of learning is not enough of a name.
        told = [
            str(own[key])
            for key in ("model.name", "data.name")
            if len({s[key] for s in settings}) > 1
        ]
        group.short_name = ", ".join([*told, way_of_learning(own)])
        problems += _pool(group)
        groups.append(group)
        for entry, title in BASELINES.items():
            if all((run.metrics.get(entry) or {}).get("per_subject") for run in group.runs):
                groups.append(
                    Experiment(f"{group.series}, {title}", group.budget, group.runs, entry)
                )
                groups[-1].short_name = ", ".join([*told, title])
                _pool(groups[-1])
    groups.sort(key=lambda group: (group.budget or np.inf, group.series))
    differences = [
        PairedDifference(a, b)
        for a, b in combinations(groups, 2)
        if (a.subjects, a.budget, a.stage_set) == (b.subjects, b.budget, b.stage_set)
        and a.epoch_seconds == b.epoch_seconds
        and a.has_every_seed
        and b.has_every_seed
    ]
    problems += [
        f"{d.first.name} and {d.second.name} share their subjects but not their epochs "
        f"({d.first.n_epochs:,} and {d.second.n_epochs:,}). Check their wake margins."
        for d in differences
        if d.first.n_epochs != d.second.n_epochs
    ]
    problems += [
        f"{d.first.name} and {d.second.name} are paired by their subjects' names, but have "
        "different data.root. If those are other people, ignore their difference."
        for d in differences
        if d.first.runs[0].config["data"]["root"] != d.second.runs[0].config["data"]["root"]
    ]
    problems += dict.fromkeys(
        f"{d.first.series} reads {listing(first)}, and {d.second.series} reads {listing(second)}."
        for d in differences
        if d.first.entry == d.second.entry == "test"
        and (first := d.first.runs[0].model_channels)
        and (second := d.second.runs[0].model_channels) not in ([], first)
    )
    return Comparison(groups, differences, problems)


def _pool(group: Experiment) -> list[str]:
    """Fill `group.by_seed`, counting no subject twice, and return what is wrong with its folds."""
    problems = []
    kept: list[RunFolder] = []
    for run in sorted(group.runs, key=lambda run: run.record["started"], reverse=True):
        seed, tested = run.config["seed"], run.metrics[group.entry]["per_subject"]
        pooled = group.by_seed.setdefault(seed, {})
        if overlap := sorted(pooled.keys() & tested.keys()):
            problems.append(
                f"{group.name}, seed {seed}: {run.path} overlaps a later run in "
                f"{listing(overlap)}, and is left out."
            )
            continue
        pooled |= {name: np.array(entry["confusion"]) for name, entry in tested.items()}
        kept.append(run)
    group.runs = kept
    if len(read := {tuple(run.model_channels) for run in kept} - {()}) > 1:
        channels = "; ".join(sorted(map(listing, read)))
        problems.append(f"{group.name} pools runs that read different channels: {channels}.")
    n_folds = kept[0].config["data"]["split"]["folds"] or 0
    present = Counter((r.config["seed"], r.config["data"]["split"]["fold"]) for r in kept)
    for seed, pooled in sorted(group.by_seed.items()):
        missing = [fold for fold in range(n_folds) if not present[seed, fold]]
        untested = sorted(set(group.subjects) - pooled.keys())
        if missing or untested:
            group.incomplete = True
            lack = (
                f"fold(s) {listing(missing, most=20)} of {n_folds}"
                if missing
                else listing(untested)
            )
            problems.append(
                f"{group.name}, seed {seed}: missing {lack}. Its scores are incomplete."
            )
    return problems
