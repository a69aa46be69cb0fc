"""Sending a run to Weights & Biases or MLflow."""

import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from hypnotorch.errors import HypnotorchError, require_extra
from hypnotorch.evaluation.runs import flatten
from hypnotorch.files import atomic, lock
from hypnotorch.options import Options

log = logging.getLogger(__name__)


class LoggerOptions(Options):
    name: Literal["csv", "wandb", "mlflow"]
    project: str = "hypnotorch"
    entity: str | None = None
    group: str | None = None
    tags: list[str] = []  # noqa: RUF012 (pydantic copies it)
    offline: bool = False
    tracking_uri: str | None = None

    def check_installed(self) -> None:
        if self.name == "mlflow":
            require_extra("mlflow", "mlflow", "logger=mlflow")


class Tracker:
    """Sends nothing: the run's own folder is the record."""

    def log_pass(self, row: Mapping[str, Any], step: int) -> None:
        names = ((key, f"{row['phase']}/{key}") for key in row)
        self._log_curves({name: row[key] for key, name in names if _is_number(row[key])}, step)

    def log_results(self, metrics: dict[str, Any], figures: Mapping[str, bytes]) -> None:
        pass

    def close(self, succeeded: bool) -> None:
        pass

    def _log_curves(self, values: dict[str, float], step: int) -> None:
        pass


@contextmanager
def tracking(
    options: LoggerOptions, folder: Path, record: dict[str, Any], split: Any
) -> Iterator[Tracker]:
    """Open this folder's run in the tracker, the same one after a resume, and always close it."""
    about = {key: record[key] for key in ("versions", "git_commit", "simulated")}
    config = record["config"] | about | {"split": split._asdict()}
    tracker = Tracker()
    if options.name != "csv":
        kind = {"wandb": WandbTracker, "mlflow": MlflowTracker}[options.name]
        try:
            tracker = kind(options, folder, record, config)
        except Exception as error:  # Each client has error types of its own.
            cause = " ".join(str(error).split())[:300].rstrip(".")
            raise HypnotorchError(
                f"logger={options.name} could not start a run: {cause}. "
                "Check the logger's settings, or use logger=csv."
            ) from error
    succeeded = False
    try:
        yield tracker
        succeeded = True
    finally:
        tracker.close(succeeded)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _scalars(metrics: dict[str, Any]) -> dict[str, float]:
    """Return scores under names like test/kappa and test/N2/f1."""
    parts = {key: metrics.get(key) for key in ("test", "val", "pretext")}
    parts["random_encoder"] = {k: metrics.get("random_encoder", {}).get(k) for k in ("test", "val")}
    return {
        key.replace(".per_stage", "").replace(".per_class", "").replace(".", "/"): value
        for key, value in flatten(parts).items()
        if _is_number(value) and ".per_subject." not in key
    }


def _save_figures(folder: Path, figures: Mapping[str, bytes]) -> dict[str, Path]:
    paths = {name: folder / "figures" / f"{name}.png" for name in figures}
    for name, path in paths.items():
        with atomic(path) as scratch:
            scratch.write_bytes(figures[name])
    return paths


class WandbTracker(Tracker):
    def __init__(
        self, options: LoggerOptions, folder: Path, record: dict[str, Any], config: dict[str, Any]
    ) -> None:
        for name in ("DATA", "CACHE"):  # which default to the home folder
            os.environ.setdefault(f"WANDB_{name}_DIR", str(Path("logs/wandb").absolute()))
        os.environ.setdefault("WANDB_SILENT", "true")
        import wandb

        self.wandb, self.folder = wandb, folder
        mode: Any = "offline" if options.offline else os.environ.get("WANDB_MODE", "online")
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            log.info("There is no W&B login, so this run is tracked offline.")
            mode = "offline"
        self.offline = mode in ("offline", "dryrun")
        self.run = wandb.init(
            project=options.project,
            entity=options.entity,
            id=record["id"],
            name=record["name"],
            group=options.group or record["sweep"],
            tags=[*options.tags, *["simulated"] * record["simulated"]],
            config=config,
            dir=folder,
            mode=mode,
            resume=None if self.offline else "allow",
            settings=wandb.Settings(console="off"),
        )
        for phase in ("pretext", "pretrain", "train"):
            self.run.define_metric(f"{phase}/*", step_metric=f"{phase}/epoch")
        if mode == "online":
            log.info(f"W&B: {self.run.url}")

    def _log_curves(self, values: dict[str, float], step: int) -> None:
        self.run.log(values)

    def log_results(self, metrics: dict[str, Any], figures: Mapping[str, bytes]) -> None:
        paths = _save_figures(self.folder, figures)
        images = {f"figures/{name}": self.wandb.Image(str(path)) for name, path in paths.items()}
        self.run.log(_scalars(metrics) | images)
        if (self.folder / "model").exists():
            artifact = self.wandb.Artifact(f"model-{self.run.id}", type="model")
            artifact.add_dir(str(self.folder / "model"))
            self.run.log_artifact(artifact)

    def close(self, succeeded: bool) -> None:
        self.run.finish(exit_code=0 if succeeded else 1)
        if self.offline:
            log.info(f"To upload: wandb login && wandb sync {self.folder / 'wandb'}/offline-run-*")


class MlflowTracker(Tracker):
    def __init__(
        self, options: LoggerOptions, folder: Path, record: dict[str, Any], config: dict[str, Any]
    ) -> None:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
        os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
        import mlflow

        self.entities, self.folder = mlflow.entities, folder
        home = Path("logs/mlflow").absolute()
        uri = options.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
        uri = uri or f"sqlite:///{home / 'mlflow.db'}"
        local = uri.startswith("sqlite:")
        with lock(home / "setup"):  # The jobs of a sweep would race to create the tables.
            self.client = mlflow.MlflowClient(uri)
            experiment = self.client.get_experiment_by_name(options.project)
            artifacts = (home / "artifacts").as_uri() if local else None
            identifier = (
                experiment.experiment_id
                if experiment
                else self.client.create_experiment(options.project, artifacts)
            )
        if earlier := self.client.search_runs(
            [identifier], f"tags.hypnotorch_id = '{record['id']}'"
        ):
            self.id = earlier[0].info.run_id
            self.client.update_run(self.id, status="RUNNING")
        else:
            tags = {"hypnotorch_id": record["id"], "group": options.group or record["sweep"] or ""}
            self.id = self.client.create_run(
                identifier, tags=tags, run_name=record["name"]
            ).info.run_id
            params = [self.entities.Param(k, str(v)[:6000]) for k, v in flatten(config).items()]
            self.client.log_batch(self.id, params=params)
        if local:
            log.info(f"MLflow: mlflow ui --backend-store-uri {uri}")

    def _log_curves(self, values: dict[str, float], step: int) -> None:
        now = int(time.time() * 1000)
        self.client.log_batch(
            self.id, [self.entities.Metric(k, v, now, step) for k, v in values.items()]
        )

    def log_results(self, metrics: dict[str, Any], figures: Mapping[str, bytes]) -> None:
        self._log_curves(_scalars(metrics), 0)
        _save_figures(self.folder, figures)
        for name in ("figures", "model"):
            if (self.folder / name).exists():
                self.client.log_artifacts(self.id, str(self.folder / name), name)

    def close(self, succeeded: bool) -> None:
        self.client.set_terminated(self.id, "FINISHED" if succeeded else "FAILED")
