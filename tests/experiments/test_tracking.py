import json
from pathlib import Path

import pytest
from helpers import read_json, wandb_records

pytestmark = pytest.mark.slow

QUICK = ["model=chambon", "trainer.max_epochs=2"]


def test_each_job_of_a_sweep_is_one_offline_wandb_run(cli, small):
    result = cli("train", "-m", *small, *QUICK, "logger=wandb", "seed=0,1", "hydra.sweep.dir=sweep")
    assert "wandb sync sweep/1/wandb/" in result.err
    for job in (0, 1):
        (path,) = Path(f"sweep/{job}/wandb").glob("offline-run-*/*.wandb")
        records = list(wandb_records(path))
        run = next(record.run for record in records if record.HasField("run"))
        assert (run.display_name, run.run_group, list(run.tags)) == (
            f"seed={job}",
            "sweep",
            ["simulated"],
        )
        config = {item.key: json.loads(item.value_json) for item in run.config.update}
        assert config["seed"] == job and config["split"] == read_json(f"sweep/{job}/split.json")
        logged = [
            (item.key or ".".join(item.nested_key), json.loads(item.value_json))
            for record in records
            for item in record.history.item
        ]
        assert [value for key, value in logged if key == "train/epoch"] == [1, 2]
        test = read_json(f"sweep/{job}/metrics.json")["test"]
        assert dict(logged)["test/kappa"] == pytest.approx(test["kappa"])
        assert dict(logged)["test/N2/f1"] == pytest.approx(test["per_stage"]["N2"]["f1"])
        for figure in ("confusion", "hypnograms", "curves"):
            assert (path.parent / "files" / dict(logged)[f"figures/{figure}.path"]).read_bytes()[
                1:4
            ] == b"PNG"
        artifact = next(record.artifact for record in records if record.artifact.type == "model")
        assert {entry.path for entry in artifact.manifest.contents} == {
            "config.json",
            "model.safetensors",
        }
    cli("train", "resume=sweep/0")
    assert len({path.name for path in Path("sweep/0/wandb").glob("offline-run-*/*.wandb")}) == 1


def test_mlflow_keeps_one_run_through_a_resume(cli, small):
    import mlflow

    cli(
        "train",
        *small,
        "ssl=relative_positioning",
        "ssl.samples_per_recording=20",
        "trainer.max_epochs=1",
        "logger=mlflow",
        "hydra.run.dir=run",
    )
    cli("train", "resume=run", "trainer.max_epochs=2")
    client = mlflow.MlflowClient(f"sqlite:///{Path('logs/mlflow/mlflow.db').absolute()}")
    (run,) = client.search_runs([client.get_experiment_by_name("hypnotorch").experiment_id])
    metrics = read_json("run/metrics.json")
    assert run.info.status == "FINISHED" and run.data.params["ssl.name"] == "relative_positioning"
    assert run.data.metrics["test/kappa"] == pytest.approx(metrics["test"]["kappa"])
    assert run.data.metrics["random_encoder/test/kappa"] == pytest.approx(
        metrics["random_encoder"]["kappa"]
    )
    assert [
        point.step for point in client.get_metric_history(run.info.run_id, "pretext/train_loss")
    ] == [1, 2]
    stored = {
        item.path
        for folder in ("figures", "model")
        for item in client.list_artifacts(run.info.run_id, folder)
    }
    assert {"figures/embeddings.png", "figures/confusion.png", "model/model.safetensors"} <= stored


def wandb_run(folder, which=0):
    path = sorted(Path(folder, "wandb").glob("offline-run-*/*.wandb"))[which]
    return next(record.run for record in wandb_records(path) if record.HasField("run"))


def test_wandbs_own_variables_hold_and_a_resume_keeps_the_id_that_it_chose(cli, small, monkeypatch):
    import wandb

    asked, init = [], wandb.init
    monkeypatch.setattr(wandb, "init", lambda **options: asked.append(options) or init(**options))
    with monkeypatch.context() as agent:
        variables = {"PROJECT": "mine", "TAGS": "a,b", "SWEEP_ID": "s1", "RUN_ID": "agents1"}
        for name, value in variables.items():
            agent.setenv(f"WANDB_{name}", value)
        wandb.teardown()
        cli("train", *small, *QUICK, "logger=wandb", "logger.tags=[c]", "hydra.run.dir=run")
    wandb.teardown()
    cli("train", "resume=run", "trainer.max_epochs=3")
    first, second = wandb_run("run"), wandb_run("run", -1)
    assert set(first.tags) == {"a", "b", "c", "simulated"}
    assert {(run.run_id, run.project) for run in (first, second)} == {("agents1", "mine")}
    assert asked[-1]["resume"] == "allow"


def test_a_failing_tracker_is_a_warning_and_gets_what_it_missed(cli, small, monkeypatch):
    import mlflow

    log_batch, calls = mlflow.MlflowClient.log_batch, []

    def failing(client, *arguments, **options):
        calls.append(client)
        if len(calls) == 3:
            raise mlflow.MlflowException("too many 503 error responses")
        return log_batch(client, *arguments, **options)

    monkeypatch.setattr(mlflow.MlflowClient, "log_batch", failing)
    said = cli("train", *small, *QUICK, "logger=mlflow", "hydra.run.dir=run").err
    assert said.count("The tracker failed") == 1
    (run,) = calls[0].search_runs([calls[0].get_experiment_by_name("hypnotorch").experiment_id])
    steps = [point.step for point in calls[0].get_metric_history(run.info.run_id, "train/loss")]
    assert sorted(steps) == list(range(8)) and run.info.status == "FINISHED"
    assert run.data.metrics["val/kappa"] == pytest.approx(
        read_json("run/metrics.json")["val"]["kappa"]
    )


def test_the_callers_own_wandb_run_stays_open_and_apart(cli, small):
    import wandb

    theirs = wandb.init(project="theirs", mode="offline", dir=Path().absolute())
    cli("train", *small, *QUICK, "logger=wandb", "logger.offline=true", "hydra.run.dir=run")
    theirs.log({"still": 1})
    assert wandb.run is theirs and wandb_run("run").project == "hypnotorch"
    theirs.finish()
