"""The Lightning loggers of a run: CSV, Weights & Biases, MLflow and TensorBoard."""

import io
import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, MLFlowLogger, TensorBoardLogger, WandbLogger
from typing_extensions import override

from hypnotorch.errors import HypnotorchError, first_line
from hypnotorch.files import lock
from hypnotorch.naming import option
from hypnotorch.options import flatten
from hypnotorch.runs.folder import RunFolder
from hypnotorch.tracking.options import LoggerOptions
from hypnotorch.tracking.tracker import Tables, Tracker

log = logging.getLogger(__name__)

Config = dict[str, Any]

_PROJECT = "hypnotorch"


@contextmanager
def tracking(options: LoggerOptions, folder: RunFolder, config: Config) -> Iterator[Tracker]:
    """Open this folder's run in the tracker, the same one after a resume, and always close it."""
    try:
        tracker = _TRACKERS[options.name](options, folder, config)
    except Exception as error:  # Each client has error types of its own.
        raise HypnotorchError(
            f"{option('logger', options.name)} could not start a run: {first_line(error)}. "
            f"Check the logger's settings, or use {option('logger', 'csv')}."
        ) from error
    succeeded = False
    try:
        yield tracker
        succeeded = True
    finally:
        tracker.close(succeeded)


class CsvTracker(Tracker, CSVLogger):  # type: ignore[misc]
    """The default logger, for what is logged by step. Passes and results have other files."""

    has_passes = False

    def __init__(self, options: LoggerOptions, folder: RunFolder, config: Config) -> None:
        CSVLogger.__init__(self, folder.path, name="steps")

    @override
    def write_pass(self, values: dict[str, float], number: int) -> None:
        self.save()

    @override
    def write_results(self, *_: Any) -> None:
        pass


class TensorBoardTracker(Tracker, TensorBoardLogger):
    """The logger of `logger=tensorboard`."""

    def __init__(self, options: LoggerOptions, folder: RunFolder, config: Config) -> None:
        TensorBoardLogger.__init__(
            self, folder.path, name="", version="tensorboard", default_hp_metric=False
        )
        self.log_hyperparams(flatten(config))
        log.info(f"TensorBoard: tensorboard --logdir {folder.path.parent}")

    @override
    def write_results(
        self, scores: dict[str, float], figures: Mapping[str, bytes], tables: Tables, step: int
    ) -> None:
        from matplotlib.image import imread

        self.write(scores, step)
        for name, png in figures.items():
            image = imread(io.BytesIO(png))[..., :3]
            self.experiment.add_image(f"figures/{name}", image, step, dataformats="HWC")

    @override
    def end(self, succeeded: bool) -> None:
        super().end(succeeded)
        self.experiment.close()


class WandbTracker(Tracker, WandbLogger):
    """The logger of `logger=wandb`."""

    def __init__(self, options: LoggerOptions, folder: RunFolder, config: Config) -> None:
        for name in ("DATA", "CACHE"):  # which default to the home folder
            os.environ.setdefault(f"WANDB_{name}_DIR", str(Path("logs/wandb").absolute()))
        os.environ.setdefault("WANDB_SILENT", "true")
        import wandb

        self.folder, record = folder, folder.record
        mode: Any = "offline" if options.offline else os.environ.get("WANDB_MODE", "online")
        # While the caller has a run of their own open, `login` says no whoever is logged in.
        if (
            mode == "online"
            and not (wandb.run and not wandb.run.offline)
            and not wandb.login(prompt=False, verify=False)
        ):
            log.info("There is no W&B login, so this run is tracked offline.")
            mode = "offline"
        self.offline = mode in ("offline", "dryrun")
        # The config comes first, then W&B's own variables, then our default.
        known, environment = record.get("wandb", {}), os.environ.get
        tags = [*options.tags, *filter(None, environment("WANDB_TAGS", "").split(","))]
        if record["simulated"]:
            tags.append("simulated")
        run = wandb.init(
            project=known.get("project")
            or options.project
            or environment("WANDB_PROJECT", _PROJECT),
            entity=known.get("entity") or options.entity,
            id=known.get("id") or environment("WANDB_RUN_ID", record["id"]),
            name=environment("WANDB_NAME", record["name"]),
            group=options.group or environment("WANDB_RUN_GROUP", record["sweep"]),
            tags=list(dict.fromkeys(tags)),
            config=config,
            dir=folder.path.absolute(),
            reinit="create_new",  # or it would return the caller's open run
            mode=mode,
            resume="allow",  # Offline too: `wandb sync` needs it to append.
            settings=wandb.Settings(console="off"),
        )
        # Under `wandb agent` the run gets another id than was asked for.
        record["wandb"] = {"id": run.id, "project": run.project, "entity": run.entity}
        folder.write_record(record)
        WandbLogger.__init__(self, save_dir=folder.path, experiment=run)
        run.define_metric("*", step_metric="trainer/global_step")
        self._defined: set[str] = set()
        if mode == "online":
            log.info(f"W&B: {run.url}")

    @override
    def write_pass(self, values: dict[str, float], number: int) -> None:
        for name in values.keys() - self._defined:
            self.experiment.define_metric(name, step_metric=f"{name.partition('/')[0]}/epoch")
            self._defined.add(name)
        self.experiment.log(values)

    @override
    def write_results(
        self, scores: dict[str, float], figures: Mapping[str, bytes], tables: Tables, step: int
    ) -> None:
        import wandb

        paths = self.folder.write_figures(figures)
        images = {f"figures/{name}": wandb.Image(str(path)) for name, path in paths.items()}
        made = {
            f"tables/{name}": wandb.Table(
                list(rows[0]), [[row.get(k) for k in rows[0]] for row in rows]
            )
            for name, rows in tables.items()
        }
        self.write(scores | images | made, step)
        if self.folder.model.exists():
            artifact = wandb.Artifact(f"model-{self.experiment.id}", type="model")
            artifact.add_dir(str(self.folder.model))
            self.experiment.log_artifact(artifact)

    @override
    def end(self, succeeded: bool) -> None:
        self.experiment.finish(exit_code=0 if succeeded else 1)
        if self.offline:
            runs = self.folder.path / "wandb" / "offline-run-*"
            log.info(f"To upload: wandb login && wandb sync {runs}")


class MlflowTracker(Tracker, MLFlowLogger):
    """The logger of `logger=mlflow`."""

    def __init__(self, options: LoggerOptions, folder: RunFolder, config: Config) -> None:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
        os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
        from mlflow.entities import Param

        self.folder, record = folder, folder.record
        home, project = Path("logs/mlflow").absolute(), options.project or _PROJECT
        uri = options.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
        uri = uri or f"sqlite:///{home / 'mlflow.db'}"
        local = uri.startswith("sqlite:")
        with lock(home / "setup"):  # The jobs of a sweep would race to create the tables.
            MLFlowLogger.__init__(self, project, tracking_uri=uri)
            self._initialized = True  # The run is opened below, and MLflow's globals left alone.
            client = self.experiment
            if experiment := client.get_experiment_by_name(project):
                self._experiment_id = experiment.experiment_id
            else:
                artifacts = (home / "artifacts").as_uri() if local else None
                self._experiment_id = client.create_experiment(project, artifacts)
        mark = f"tags.hypnotorch_id = '{record['id']}'"
        if earlier := client.search_runs([self._experiment_id], mark):
            self._run_id = earlier[0].info.run_id
            client.update_run(self._run_id, status="RUNNING")
        else:
            tags = {"hypnotorch_id": record["id"], "group": options.group or record["sweep"] or ""}
            run = client.create_run(self._experiment_id, tags=tags, run_name=record["name"])
            self._run_id = run.info.run_id
            params = [  # MLflow takes no other signs in a key.
                Param(re.sub(r"[^\w./ -]", "_", key), str(value)[:6000])
                for key, value in flatten(config).items()
            ]
            client.log_batch(self._run_id, params=params)
        if local:
            log.info(f"MLflow: mlflow ui --backend-store-uri {uri}")

    def finalize(self, status: str = "success") -> None:
        """Do nothing: Lightning calls this after each phase, and it would end the run."""

    @override
    def write_results(
        self, scores: dict[str, float], figures: Mapping[str, bytes], tables: Tables, step: int
    ) -> None:
        self.write(scores, step)
        for name, rows in tables.items():
            columns = {key: [row.get(key) for row in rows] for key in rows[0]}
            self.experiment.log_table(self.run_id, columns, f"tables/{name}.json")
        self.folder.write_figures(figures)
        for path in (self.folder.figures, self.folder.model):
            if path.exists():
                self.experiment.log_artifacts(self.run_id, str(path), path.name)

    @override
    def end(self, succeeded: bool) -> None:
        self.experiment.set_terminated(self.run_id, "FINISHED" if succeeded else "FAILED")


_TRACKERS: dict[str, Any] = {
    "csv": CsvTracker,
    "tensorboard": TensorBoardTracker,
    "wandb": WandbTracker,
    "mlflow": MlflowTracker,
}
