"""What a run writes: its record when it begins, and its model, scores and report when it ends."""

import copy
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from omegaconf import OmegaConf

from hypnotorch.data.datamodule import SleepDataModule
from hypnotorch.data.facts import subgroups_of
from hypnotorch.evaluation.diagnosis import diagnose
from hypnotorch.evaluation.metrics import (
    mean_over_nights,
    prediction_table,
    score_nights,
    score_subgroups,
    statistics_beside_expert,
)
from hypnotorch.evaluation.scores import finite_or_none
from hypnotorch.experiments.initial_model import seed_weights
from hypnotorch.experiments.job import Job, absolute_if_path, recorded_config
from hypnotorch.experiments.repeating import own_source_files
from hypnotorch.files import write_csv
from hypnotorch.models.pipeline import pipeline_of
from hypnotorch.networks import Network, ProbedEncoder
from hypnotorch.pipeline import Provenance
from hypnotorch.reports import run, self_supervision
from hypnotorch.runs.environment import describe_environment
from hypnotorch.runs.results import Results, scalars, score_tables
from hypnotorch.tasks.probe import LinearProbeModule
from hypnotorch.tasks.recipes import ProbeRecipe
from hypnotorch.tasks.staging import StagingModule
from hypnotorch.tasks.task import SleepModule
from hypnotorch.tracking.loggers import tracking
from hypnotorch.tracking.tracker import NoTracker
from hypnotorch.training.phase import Phase
from hypnotorch.training.trainer import Trainers

log = logging.getLogger(__name__)

Logged = Sequence[Mapping[str, float]]  # what `trainer.test` returns


class Report:
    """The results of a run. Every rank helps to score, and only the first one writes.

    Args:
        earlier: What the model had been trained on before this run.
    """

    def __init__(
        self, job: Job, data: SleepDataModule, trainers: Trainers, earlier: Provenance | None
    ) -> None:
        self.job, self.data, self.trainers, self.folder = (
            job,
            data.prepared,
            trainers,
            trainers.folder,
        )
        self.writes, self.results = trainers.rank == 0, Results(warnings=self.data.warnings)
        self.results.metrics["simulated"] = self.data.simulated or bool(
            earlier and earlier.simulated
        )
        if self.writes:
            self._write_record(earlier)
        if not job.evaluated:
            self._announce()

    @contextmanager
    def tracking(self) -> Iterator[None]:
        """Open the tracker and start the other ranks, for as long as the block runs."""
        options, job = self.job.settings.run.logger, self.job
        opened = (
            tracking(options, self.folder, self._tracked_config())
            if self.writes
            else nullcontext(NoTracker())
        )
        with (
            opened as tracker,
            self.trainers.running(job.to_json(), tracker, job.sweep is not None),
        ):
            yield

    def add_scores(self, module: SleepModule, data: SleepDataModule, tested: Logged) -> None:
        """Add what the test loop saw, and score the other splits beside it."""
        results = self.results
        if not isinstance(module, StagingModule):
            results.add_extra("pretext", scores := self._held_out(module, data, tested))
            self_supervision.add_pretext(results, scores, module.classes)
            return
        results.metrics |= self._held_out(module, data, tested, results.predictions)
        training = copy.copy(data)  # Its scores tell an error from a poor transfer.
        training.predicted_split = "train"
        self.trainers.plain().predict(module, training, return_predictions=False)
        results.predictions["train"] = self.trainers.predictions.take(self.data, "train", module)
        results.metrics["train"] = score_nights(results.predictions["train"])

    def add_baselines(self, last: Phase, initial: Network | None) -> None:
        """Score the model that the run started from, and the probe of an untrained encoder."""
        module, data, plain = last.module, last.data, self.trainers.plain
        if initial and isinstance(module, StagingModule):
            weights = module.loss.weights
            baseline = StagingModule(
                initial, class_weights=weights is not None and weights.tolist()
            )
            tested = plain().test(baseline, data, verbose=False)
            self.results.add_extra("initial", self._held_out(baseline, data, tested))
        if isinstance(last.recipe, ProbeRecipe):
            seed_weights(self.job.settings.run.seed)  # the weights that training starts from
            trained = module.network.backbone
            probe = LinearProbeModule(
                trained.untrained(), probe_c=last.recipe.probe_c, n_outputs=len(module.classes)
            )
            trainer = self.trainers.for_fit(last)
            trainer.fit(probe, data)
            tested = trainer.test(probe, data, verbose=False)
            self.results.add_extra("random_encoder", self._held_out(probe, data, tested))
            if self.writes:
                device = self.trainers.devices.first
                untrained = probe.network.backbone.to(device)
                self_supervision.add_embeddings(
                    self.results, trained.to(device), untrained, self.data
                )

    def export(self, phases: Sequence[Phase]) -> Network:
        """Save the model of the last phase, and return it."""
        module, trainers = phases[-1].module, self.trainers
        model = module.network
        if not isinstance(module, StagingModule):  # An encoder gets the shape of a probed one.
            model = ProbedEncoder(module.network, len(self.data.stage_set))
            model.pipeline = replace(pipeline_of(module.network), stages=None)
        if not trainers.history:  # A lone probe's best weights are its last.
            for path in (self.folder.best_checkpoint, self.folder.last_checkpoint):
                module.trainer.save_checkpoint(path, weights_only=True)
            trainers.io.flush()
        if self.writes:
            model.save_pretrained(self.folder.model)
        return model

    def write(self, model: Network) -> None:
        """Write predictions.csv, report.html and metrics.json, and give the tracker the scores."""
        if not self.writes:
            return
        results, data, folder = self.results, self.data, self.folder
        if history := self.trainers.history:
            folder.write_history(history, is_last=True)
        tested = results.predictions.get("test", [])
        if results.predictions:
            results.metrics["mean_over_nights"] = mean_over_nights(tested)
            if reported := results.reported_split:
                for title in data.options.subgroups:
                    results.metrics[reported].setdefault("per_subgroup", {})[title] = (
                        score_subgroups(
                            results.predictions[reported], subgroups_of(data.nights, title)
                        )
                    )
                results.metrics["sleep_statistics"] = statistics_beside_expert(
                    results.predictions[reported]
                )
            for warning in diagnose(results.predictions, trained=bool(data.split.train)):
                log.warning(warning)
                results.warnings.append(warning)
        write_csv(folder.predictions, *prediction_table(tested, data.stage_set))
        results.metrics |= {"stages": list(data.stage_set.names), "warnings": results.warnings}
        if teacher := data.options.teacher:
            results.metrics["model_labelled"] = {
                "teacher": teacher,
                "n_epochs": data.n_model_labelled,
            }
        results.metrics["citations"] = data.citations
        trained_on = pipeline_of(model).trained_on
        results.metrics["trained_on"] = (
            trained_on.cohorts or [trained_on.data] if trained_on else []
        )
        kept = dict.fromkeys(night.kept_epochs for night in data.nights)
        results.metrics["compared_epochs"] = ", or ".join(kept)
        results.metrics["n_parameters"] = sum(parameter.numel() for parameter in model.parameters())
        if data.input_spec.preprocessing.ica:
            results.metrics["ica_removed"] = {n.name: n.windows.removed for n in data.nights}
        config = OmegaConf.to_yaml(folder.config)
        run.write_report(folder, self.job.settings.title, data, results, model, history, config)
        folder.write_metrics(results.metrics)  # last, because it marks the run as finished
        self.trainers.tracker.log_results(
            scalars(results.metrics), results.figures, score_tables(results.metrics)
        )

    def _tracked_config(self) -> dict[str, Any]:
        about = {key: self.folder.record[key] for key in ("versions", "git_commit", "simulated")}
        return self.folder.config | about | {"split": self.data.split._asdict()}

    def _held_out(
        self,
        module: SleepModule,
        data: SleepDataModule,
        tested: Logged,
        nights: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Return the scores of the test that has just run, and of a validation."""
        nights = {} if nights is None else nights
        test = self._scores(module, "test", tested, nights)
        validated = self.trainers.plain().validate(module, data, verbose=False)
        return {"val": self._scores(module, "val", validated, nights), "test": test}

    def _scores(
        self, module: SleepModule, part: str, logged: Logged, nights: dict[str, Any]
    ) -> Any:
        scores: Any = None
        if isinstance(module, StagingModule):
            nights[part] = self.trainers.predictions.take(self.data, part, module)
            scores = score_nights(nights[part])
        elif logged:
            scores = (
                self_supervision.by_sample(module.scores.compute())
                if module.scores.update_called
                else {}
            )
        for name, value in logged[0].items() if logged and scores is not None else ():
            # What the module logs is the same score in float32, unless it is a subclass's own.
            name = name.removeprefix(f"{part}/")
            if not math.isclose(value, scores.get(name) or math.nan, rel_tol=1e-4):
                scores[name] = finite_or_none(value)
        return scores

    def _write_record(self, earlier: Provenance | None) -> None:
        job, split = self.job, self.data.split._asdict()
        channels = {night.name: night.channels for night in self.data.nights}
        if job.resuming:
            self.folder.check_same_data(split, channels)
            record = self.folder.record
        else:
            record = {key: getattr(job, key) for key in ("id", "name", "sweep", "overrides")}
            record |= describe_environment() | {"import_paths": job.import_paths}
            record |= {"seed": job.settings.run.seed, "channels": channels}
            record["simulated"] = self.results.metrics["simulated"]
            if job.evaluated:
                record["evaluated"] = absolute_if_path(job.evaluated)
            else:
                record["encoder"] = f"{earlier.model_name}/{earlier.task}" if earlier else None
            self.folder.keep_own_code(own_source_files(job.config))
        config = recorded_config(job.config, job.evaluated)
        self.folder.begin(
            record | {"config": OmegaConf.to_container(config)}, split, OmegaConf.to_yaml(config)
        )

    def _announce(self) -> None:
        train, val, test = self.data.split
        log.info(
            f"Subjects: {len(train)} to train on, {len(val)} to validate, {len(test)} to test. "
            f"Device: {self.trainers.devices.describe()}. Folder: {self.job.folder}"
        )
        if teacher := self.data.options.teacher:
            count = self.data.n_model_labelled
            log.info(f"{count:,} training epochs are model-labelled, by {teacher}.")
        if not val:
            log.info(
                "Without validation subjects there is no early stopping: the last weights are kept."
            )
        if source := self.job.settings.initial_source:
            log.info(f"The network, its channels and its preprocessing come from {source}.")
