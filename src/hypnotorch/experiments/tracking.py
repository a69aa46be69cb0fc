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

from hypnotorch.data.splits import Split
from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.results import Results
from hypnotorch.evaluation.runs import RECORD, flatten
from hypnotorch.experiments.settings import LoggerOptions
from hypnotorch.files import atomic, lock, write_json
from hypnotorch.training.tracker import Tracker, brief, is_number

log = logging.getLogger(__name__)

Record = dict[str, Any]

_PROJECT = "hypnotorch"


@contextmanager
def tracking(
    options: LoggerOptions, folder: Path, record: Record, split: Split
) -> Iterator[Tracker]:
    """Open this folder's run in the tracker, the same one after a resume, and always close it."""
    about = {key: record[key] for key in ("versions", "git_commit", "simulated")}
    config = record["config"] | about | {"split": split._asdict()}
    try:
        tracker = _TRACKERS[options.name](options, folder, record, config)
    except Exception as error:  # Each client has error types of its own.
        raise HypnotorchError(
            f"logger={options.name} could not start a run: {brief(error)}. "
            "Check the logger's settings, or use logger=csv."
        ) from error
    succeeded = False
    try:
        yield tracker
        succeeded = True
    finally:
        tracker.close(succeeded)


def scalars(results: Results) -> dict[str, float]:
    """Return scores under names like test/kappa and test/N2/f1."""
    parts = {key: results.metrics[key] for key in ("test", "val")}
    for key in results.beside:
        entry = results.metrics[key]
        # A task's own test scores also stand directly under its name.
        parts[key] = {k: entry[k] for k in ("test", "val")} if "per_subject" in entry else entry
    names = {}
    for key, value in flatten(parts).items():
        if is_number(value) and ".per_subject." not in key:
            name = re.sub(r"\.per_(stage|class)", "", key).replace(".", "/")
            names[re.sub(r"[^\w/ -]", "_", name)] = value  # MLflow takes no other signs.
    return names


def _save_figures(folder: Path, figures: Mapping[str, bytes]) -> dict[str, Path]:
    paths = {name: folder / "figures" / f"{name}.png" for name in figures}
    for name, path in paths.items():
        with atomic(path) as scratch:
            scratch.write_bytes(figures[name])
    return paths


class CsvTracker(Tracker, CSVLogger):  # type: ignore[misc]
    """Keeps what is logged by step. The passes and results have files of their own."""

    def __init__(
        self, options: LoggerOptions, folder: Path, record: Record, config: Record
    ) -> None:
        CSVLogger.__init__(self, folder, name="steps")

    def write_pass(self, values: dict[str, float], number: int) -> None:
        self.save()

    def write_results(self, *_: Any) -> None:
        pass


class TensorBoardTracker(Tracker, TensorBoardLogger):
    def __init__(
        self, options: LoggerOptions, folder: Path, record: Record, config: Record
    ) -> None:
        TensorBoardLogger.__init__(
            self, folder, name="", version="tensorboard", default_hp_metric=False
        )
        self.log_hyperparams(flatten(config))
        log.info(f"TensorBoard: tensorboard --logdir {folder.parent}")

    def write_results(
        self, scores: dict[str, float], figures: Mapping[str, bytes], step: int
    ) -> None:
        from matplotlib.image import imread

        self.write(scores, step)
        for name, png in figures.items():
            image = imread(io.BytesIO(png))[..., :3]
            self.experiment.add_image(f"figures/{name}", image, step, dataformats="HWC")

    def end(self, succeeded: bool) -> None:
        super().end(succeeded)
        self.experiment.close()


class WandbTracker(Tracker, WandbLogger):
    def __init__(
        self, options: LoggerOptions, folder: Path, record: Record, config: Record
    ) -> None:
        for name in ("DATA", "CACHE"):  # which default to the home folder
            os.environ.setdefault(f"WANDB_{name}_DIR", str(Path("logs/wandb").absolute()))
        os.environ.setdefault("WANDB_SILENT", "true")
        import wandb

        self.folder = folder
        mode: Any = "offline" if options.offline else os.environ.get("WANDB_MODE", "online")
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            log.info("There is no W&B login, so this run is tracked offline.")
            mode = "offline"
        self.offline = mode in ("offline", "dryrun")
        # The config's word comes first, then that of W&B's own variables, then our default.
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
            dir=folder,
            mode=mode,
            resume="allow",  # Offline too: `wandb sync` needs it to append.
            settings=wandb.Settings(console="off"),
        )
        # Under `wandb agent` the run gets another id than was asked for.
        record["wandb"] = {"id": run.id, "project": run.project, "entity": run.entity}
        write_json(folder / RECORD, record)
        WandbLogger.__init__(self, save_dir=folder, experiment=run)
        run.define_metric("*", step_metric="trainer/global_step")
        self._defined: set[str] = set()
        if mode == "online":
            log.info(f"W&B: {run.url}")

    def write_pass(self, values: dict[str, float], number: int) -> None:
        for name in values.keys() - self._defined:
            self.experiment.define_metric(name, step_metric=f"{name.partition('/')[0]}/epoch")
            self._defined.add(name)
        self.experiment.log(values)

    def write_results(
        self, scores: dict[str, float], figures: Mapping[str, bytes], step: int
    ) -> None:
        import wandb

        paths = _save_figures(self.folder, figures)
        images = {f"figures/{name}": wandb.Image(str(path)) for name, path in paths.items()}
        self.write(scores | images, step)
        if (self.folder / "model").exists():
            artifact = wandb.Artifact(f"model-{self.experiment.id}", type="model")
            artifact.add_dir(str(self.folder / "model"))
            self.experiment.log_artifact(artifact)

    def end(self, succeeded: bool) -> None:
        self.experiment.finish(exit_code=0 if succeeded else 1)
        if self.offline:
            log.info(f"To upload: wandb login && wandb sync {self.folder / 'wandb'}/offline-run-*")


class MlflowTracker(Tracker, MLFlowLogger):
    def __init__(
        self, options: LoggerOptions, folder: Path, record: Record, config: Record
    ) -> None:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
        os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")
        from mlflow.entities import Param

        self.folder = folder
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
            params = [Param(key, str(value)[:6000]) for key, value in flatten(config).items()]
            client.log_batch(self._run_id, params=params)
        if local:
            log.info(f"MLflow: mlflow ui --backend-store-uri {uri}")

    def finalize(self, status: str = "success") -> None:
        """Lightning calls this after each phase, and it would end the run."""

    def write_results(
        self, scores: dict[str, float], figures: Mapping[str, bytes], step: int
    ) -> None:
        self.write(scores, step)
        _save_figures(self.folder, figures)
        for name in ("figures", "model"):
            if (self.folder / name).exists():
                self.experiment.log_artifacts(self.run_id, str(self.folder / name), name)

    def end(self, succeeded: bool) -> None:
        self.experiment.set_terminated(self.run_id, "FINISHED" if succeeded else "FAILED")


_TRACKERS: dict[str, Any] = {
    "csv": CsvTracker,
    "tensorboard": TensorBoardTracker,
    "wandb": WandbTracker,
    "mlflow": MlflowTracker,
}
