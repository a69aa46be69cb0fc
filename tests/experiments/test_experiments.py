import shutil
import sys
from pathlib import Path

import pytest
from helpers import COMMAND, ROOT, read_csv, read_json, run_in, spawn
from omegaconf import OmegaConf
from sklearn.metrics import cohen_kappa_score, f1_score

from hypnotorch.errors import HypnotorchError, require_extra
from hypnotorch.experiments.compose import compose, resolve
from hypnotorch.experiments.settings import read_settings

pytestmark = pytest.mark.slow

QUICK = ["model=chambon", "trainer.max_epochs=1"]
FOLDS = ["data.split.folds=3", "data.split.fold=range(3)"]


def joined(*patterns):
    return [
        row
        for pattern in patterns
        for path in sorted(Path().glob(pattern))
        for row in read_csv(path)
    ]


def kappa(rows):
    return cohen_kappa_score([row["expert"] for row in rows], [row["stage"] for row in rows])


@pytest.fixture(scope="module")
def sweep(home, small):
    options = [
        "model=chambon",
        "trainer.max_epochs=3",
        "data.batch_size=16",
        "model.net.dropout=0,0.5",
    ]
    run_in(home, "train", "-m", *small, *options, *FOLDS, "hydra.sweep.dir=folds")
    return home / "folds"


def test_pooled_scores_and_paired_differences_equal_scikit_learns(cli, sweep):
    shutil.copytree(sweep, "sweep")
    result = cli("compare", "sweep", "--out", "out")
    table, kappas = read_csv("out/comparison.csv"), []
    for row, jobs in zip(table, ("012", "345"), strict=True):
        rows = joined(f"sweep/[{jobs}]/predictions.csv")
        kappas.append(kappa(rows))
        assert (float(row["kappa"]), int(row["n_epochs"])) == (pytest.approx(kappas[-1]), 405)
        f1 = f1_score(
            [r["expert"] for r in rows], [r["stage"] for r in rows], labels=["N3"], average=None
        )
        assert float(row["f1_N3"]) == pytest.approx(f1[0])
        by_subject = [kappa([r for r in rows if r["subject"] == f"SIM0{n}"]) for n in range(5)]
        assert (
            min(by_subject) - 0.01
            <= float(row["kappa_low"])
            < kappas[-1]
            < float(row["kappa_high"])
            <= max(by_subject) + 0.01
        )
    assert table[1]["experiment"] == "chambon model.net.dropout=0.5" and not result.err
    assert (
        f"{kappas[0] - kappas[1]:.3f} ["
        in Path("out/comparison.md").read_text().partition("Paired")[2]
    )


def test_missing_overlapping_and_unfinished_folds_are_named(cli, sweep):
    shutil.copytree(sweep, "sweep")
    Path("sweep/1/metrics.json").unlink()
    shutil.copytree("sweep/4", "sweep/again")
    warnings = cli("compare", "sweep", "--out", "out").err
    assert all(
        text in warnings
        for text in ("sweep/1 has not finished", "missing fold(s) 1 of 3", "overlaps")
    )
    assert [(row["complete"], row["n_runs"]) for row in read_csv("out/comparison.csv")] == [
        ("False", "2"),
        ("True", "3"),
    ]


def test_a_swept_label_budget_is_plotted_beside_the_untrained_encoder(cli, small, trained):
    probe = ["ssl=linear_probe", f"ssl.encoder={trained / 'model'}", "data.labels_per_class=1,null"]
    cli("train", "-m", *small, *probe, "hydra.sweep.dir=sweep")
    cli("compare", "sweep")
    assert [row["labels_per_class"] for row in read_csv("comparison/comparison.csv")] == [
        "1",
        "1",
        "",
        "",
    ]
    assert "Score against label budget" in Path("comparison/comparison.html").read_text()


def test_two_encoders_probed_alike_are_compared_and_not_pooled(cli, small, trained):
    shutil.copytree(trained / "model", "other")
    cli("train", "-m", *small, "ssl=linear_probe", f"ssl.encoder={trained / 'model'},other")
    assert not cli("compare", "logs").err
    names = [row["experiment"] for row in read_csv("comparison/comparison.csv")]
    assert len(names) == 4 and all(
        name.startswith("chambon linear_probe ssl.encoder=") for name in names
    )


def test_folds_of_a_real_cohort_test_each_subject_once(cli, real):
    cli(
        "train",
        "-m",
        *QUICK,
        "data=folder",
        f"data.root={real / 'wake-and-deep'}",
        *FOLDS,
        "hydra.sweep.dir=sweep",
    )
    cli("compare", "sweep")
    rows, (pooled,) = joined("sweep/*/predictions.csv"), read_csv("comparison/comparison.csv")
    stated = read_csv(real / "wake-and-deep.tsv", "\t")
    n_flat = 4 + 15  # in ucddb005 and ucddb015, counted with edfio
    assert (
        len({(row["subject"], row["onset"]) for row in rows})
        == len(rows)
        == sum(int(r["W"]) + int(r["N3"]) for r in stated) - n_flat
    )
    assert float(pooled["kappa"]) == pytest.approx(kappa(rows))


def test_a_failed_job_leaves_the_others_whole(cli, small):
    error = cli(
        "train",
        "-m",
        *small,
        *QUICK,
        "model.net.dropout=0.1,7,0.2",
        "hydra.sweep.dir=s",
        fails=True,
    ).err
    assert "Job 1" in error and "Traceback" not in error
    assert sorted(path.parent.name for path in Path("s").glob("*/metrics.json")) == ["0", "2"]


def test_optuna_optimises_the_validation_score(cli, small):
    search = [
        "train",
        "-m",
        "hydra/sweeper=optuna",
        *small,
        *QUICK,
        "model.train.optimizer.lr=interval(1e-4,1e-2)",
        "hydra.sweeper.n_trials=2",
        "objective=kappa",
        "hydra.sweep.dir=s",
    ]
    assert "direction=maximize" in cli(*search, fails=True).err
    cli(*search, "hydra.sweeper.direction=maximize")
    scores = [read_json(f"s/{job}/metrics.json")["val"]["kappa"] for job in (0, 1)]
    assert OmegaConf.load("s/optimization_results.yaml").best_value == pytest.approx(max(scores))


def test_submitit_runs_each_job_in_its_own_folder(small):
    result = spawn(
        *COMMAND,
        "-m",
        "hydra/launcher=submitit_local",
        *small,
        *QUICK,
        "seed=0,1",
        "hydra.sweep.dir=s",
    )
    assert result.code == 0, result.err
    assert [read_json(f"s/{job}/run.json")["name"] for job in (0, 1)] == ["seed=0", "seed=1"]
    assert read_json("s/1/metrics.json")["test"]["n_epochs"] == 81


@pytest.mark.parametrize(
    "name", sorted(path.stem for path in (ROOT / "configs/experiment").glob("*.yaml"))
)
def test_every_experiment_is_valid_and_the_command_line_wins(name):
    names = ["data.names=[hmc,boas]"] * (name == "leave_one_cohort_out")
    config = compose([f"experiment={name}", "trainer.max_epochs=300", *names])
    settings = read_settings(resolve(config, config.hydra.runtime.choices))
    assert settings.recipes[0].max_epochs == 300
    from_a_paper = name not in ("demo", "rodent", "few_labels", "leave_one_cohort_out")
    has_figure = from_a_paper and name != "seqsleepnet_sleep_edf_78"
    assert bool(settings.run.published or settings.run.init) == has_figure
    assert bool(settings.data.channels) == from_a_paper


def test_reproduce_prints_ours_beside_the_published(published_weights):
    tiny = "data=simulated data.n_subjects=4 data.hours=0.4 trainer.max_epochs=1"
    script = [ROOT / "benchmarks/reproduce.sh", "2", *tiny.split()]
    result = spawn("env", f"HYPNOTORCH={Path(sys.executable).with_name('hypnotorch')}", *script)
    assert result.code == 0, result.err
    assert "robustsleepnet fine-tuned" in result.out
    published = result.out.partition("Beside the published figures")[2]
    assert (
        all(figure in published for figure in ("0.720", "0.769", "0.640", "0.755"))
        and "(simulated)" in published
    )


def test_a_missing_extra_names_its_install_command():
    with pytest.raises(HypnotorchError, match=r"pip install 'hypnotorch\[slurm\]'"):
        require_extra("absent_package.plugin", "slurm", "This")
