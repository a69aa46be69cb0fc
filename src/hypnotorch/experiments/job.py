"""One job of a command, and the record that it leaves in its folder."""

import datetime
import json
import os
import platform
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from omegaconf import DictConfig, OmegaConf

from hypnotorch.errors import HypnotorchError, listing
from hypnotorch.evaluation.runs import FORMAT_VERSION, METRICS, RECORD, SPLIT, flatten, read_run
from hypnotorch.experiments.composing import key_of
from hypnotorch.files import write_json, write_text

if TYPE_CHECKING:
    from hypnotorch.data.prepared import PreparedData

_PACKAGES = "hypnotorch torch lightning torchmetrics hydra-core numpy scipy mne h5py python-picard"
_PATH_KEYS = ("data.root", "data.cache_dir", "data.manifest", "ssl.encoder", "init")
_INCIDENTAL = ("data.num_workers", "data.prepare_jobs", "data.cache_dir", "data.mirror")
_LOCK_SECONDS = 10  # The loader workers of a killed run hold its lock for up to five more.
_MAY_CHANGE = (
    "trainer",
    "data.root",
    "data.cache_dir",
    "data.mirror",
    "data.num_workers",
    "data.prepare_jobs",
)


@dataclass(frozen=True)
class Job:
    config: dict[str, Any]  # resolved
    folder: Path
    name: str
    sweep: str | None = None
    overrides: list[str] = field(default_factory=list)
    config_dirs: list[str] = field(default_factory=list)
    recipe: str | None = None  # the chosen option of the `model` group
    import_paths: list[str] = field(default_factory=list)  # where the user's own classes are
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    resuming: bool = False
    adopted: bool = False  # The config already follows the model that the run starts from.

    def extend_import_path(self) -> None:
        sys.path += [path for path in self.import_paths if path not in sys.path]

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=str)

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text)
        return cls(**fields | {"folder": Path(fields["folder"])})


def describe_job(
    config: dict[str, Any],
    folder: Path,
    overrides: list[str],
    config_dirs: list[str],
    recipe: str | None,
) -> Job:
    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    return Job(
        config=config,
        folder=folder,
        name=f"{config['model']['name']} on {config['data']['name']}",
        overrides=overrides,
        config_dirs=config_dirs,
        recipe=recipe,
        import_paths=[str(Path.cwd()), *config_dirs],
    )


def resumed(job: Job) -> Job:
    """Return the job that `resume=` names, with the few overrides that may differ."""
    folder = Path(str(job.config["resume"])).expanduser()
    record = read_run(folder).record
    if "evaluated" in record:
        raise HypnotorchError(f"{folder} holds an evaluation, which has nothing to resume.")
    config, asked = OmegaConf.create(record["config"]), _with_absolute_paths(job.config)
    for key in map(key_of, job.overrides):
        if key == "trainer":  # Other devices, and the run's own limits.
            config.trainer.merge_with({k: v for k, v in asked.trainer.items() if v is not None})
        elif key.startswith(_MAY_CHANGE):
            OmegaConf.update(config, key, OmegaConf.select(asked, key))
        elif key in ("model", "data", "ssl", "logger") and asked[key].name == config[key].name:
            continue  # The saved node may follow a loaded model, or an earlier release.
        elif key != "resume" and OmegaConf.select(asked, key) != OmegaConf.select(config, key):
            raise HypnotorchError(
                f"A resumed run keeps its config, so {key} cannot be given. "
                f"Only {listing(_MAY_CHANGE)} can change."
            )
    return replace(
        job,
        config=OmegaConf.to_container(config),  # type: ignore[arg-type]
        folder=folder,
        name=record["name"],
        sweep=record["sweep"],
        import_paths=job.import_paths + record["import_paths"],
        id=record["id"],
        resuming=True,
        adopted=True,
    )


@contextmanager
def sole_use(folder: Path, rank: int) -> Iterator[None]:
    """Keep other commands out of a run's folder: they would take it for a stopped run."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        try:
            if rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(folder / ".lock", timeout=_LOCK_SECONDS))
                stack.callback(_remove, folder / ".lock")
        except Timeout:
            raise HypnotorchError(
                f"{folder} holds a run that is still going. "
                "Wait for it, stop it, or choose another folder."
            ) from None
        except (OSError, NotImplementedError):
            pass  # Some clusters' file systems have no locks, and a finished run may be read-only.
        yield


def _remove(lock: Path) -> None:
    with suppress(OSError):  # Windows refuses while it is held.
        lock.unlink()


def earlier_attempt(job: Job) -> tuple[Job, dict[str, Any] | None]:
    """Let a sweep that starts again, or a job that SLURM has requeued, go on where it was.

    Return the job, and its metrics if it has finished.
    """
    again = job.sweep is not None or int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0
    if job.resuming or not again or not (job.folder / RECORD).exists():
        return job, None
    run = read_run(job.folder)
    ours: Any = OmegaConf.to_container(_with_absolute_paths(job.config))
    saved, asked = flatten(run.config), flatten(ours)
    keys = sorted(saved.keys() | asked.keys())
    if differing := [k for k in keys if saved.get(k) != asked.get(k) and k not in _INCIDENTAL]:
        if run.metrics or (job.folder / "checkpoints").exists():
            raise HypnotorchError(
                f"{job.folder} already holds a run, which differs in {listing(differing)}. "
                f"Go on with it by resume={job.folder}, or choose another folder."
            )
        return job, None
    return replace(job, id=run.record["id"], resuming=True), run.metrics


def check_folder_is_free(job: Job) -> None:
    if not job.resuming and any((job.folder / n).exists() for n in ("checkpoints", METRICS)):
        raise HypnotorchError(
            f"{job.folder} already holds a run. Go on with it by resume={job.folder}, "
            "or choose another hydra.run.dir."
        )


def write_record(job: Job, data: "PreparedData", **extra: Any) -> dict[str, Any]:
    """Write run.json, config.yaml and split.json, and return the first."""
    split, channels = data.split, {night.name: night.channels for night in data.nights}
    if job.resuming and (job.folder / SPLIT).exists():
        saved = json.loads((job.folder / SPLIT).read_bytes())
        if {part: saved[part] for part in split._fields} != split._asdict():
            raise HypnotorchError(
                f"The subjects are no longer those in {job.folder / SPLIT}. "
                "Restore the recordings, or start a new run."
            )
    config = _with_absolute_paths(job.config)
    record = {
        "format_version": FORMAT_VERSION,
        "id": job.id,
        "name": job.name,
        "sweep": job.sweep,
        "started": datetime.datetime.now(datetime.UTC).isoformat(),
        "overrides": job.overrides,
        "seed": job.config["seed"],
        "git_commit": _git_commit(),
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES.split()},
        "import_paths": job.import_paths,
        "channels": channels,
        **extra,
    }
    if job.resuming:
        record = read_run(job.folder).record
        for name, before in record.get("channels", {}).items():
            if channels.get(name, before) != before:
                raise HypnotorchError(
                    f"The run read {listing(before)} of {name}, which now gives "
                    f"{listing(channels[name])}. Restore that recording, or start a new run."
                )
        for scratch in job.folder.glob("checkpoints/.*.part"):  # left by a kill
            scratch.unlink(missing_ok=True)
    record["config"] = OmegaConf.to_container(config)
    write_json(job.folder / SPLIT, split._asdict())
    write_text(job.folder / "config.yaml", OmegaConf.to_yaml(config))
    write_json(job.folder / RECORD, record)
    return record


def _with_absolute_paths(plain: dict[str, Any]) -> DictConfig:
    """Let a run be resumed from another directory."""
    config = OmegaConf.create(plain)
    for key in _PATH_KEYS:
        value = OmegaConf.select(config, key)
        if OmegaConf.is_list(value):
            OmegaConf.update(config, key, [_absolute(item) for item in value])
        elif value is not None:
            OmegaConf.update(config, key, _absolute(value))
    return config


def _absolute(value: Any) -> Any:
    """What is not there may be a published model's name, or a Hub id."""
    path = Path(str(value)).expanduser()
    return str(path.resolve()) if path.exists() else value


def _git_commit() -> str | None:
    """Return the commit of the working directory, marked if there are changes."""
    command = [
        "git",
        "--no-optional-locks",
        "describe",
        "--always",
        "--dirty",
        "--abbrev=40",
        "--exclude=*",
    ]
    with suppress(OSError, subprocess.SubprocessError):
        return (
            subprocess.run(command, capture_output=True, text=True, timeout=10).stdout.strip()
            or None
        )
    return None
