"""Sleep statistics, calibration, `explain`, and what `compare` writes for a paper."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, read_csv, read_json, write_edf
from safetensors.numpy import load_file
from scipy.signal import butter, sosfilt
from sklearn.calibration import calibration_curve
from sklearn.metrics import cohen_kappa_score

import hypnotorch
from hypnotorch.evaluation import confidence
from hypnotorch.evaluation.statistics import sleep_statistics
from hypnotorch.hypnogram import STAGES
from hypnotorch.io.hypnograms import read_hypnogram


def test_latencies_and_transitions_equal_yasas(real):
    for name, theirs in read_json(FIXTURES / "yasa_transitions.json").items():
        stages = read_hypnogram(real / name).stages
        ours = sleep_statistics(stages)
        assert list(ours["stage_latency_minutes"].values()) == theirs["latencies"], name
        assert [list(row.values()) for row in ours["transitions"].values()] == theirs["transitions"]
        # YASA's fragmentation index counts the final awakening, and none across an unscored epoch.
        index = read_json(FIXTURES / "yasa_statistics.json")[name]["SFI"]
        final = ours["wake_after_last_sleep_minutes"] > 0
        if (stages >= 0).all():
            awakenings = round(index * ours["total_sleep_minutes"] / 60)
            assert ours["awakenings"] + final == awakenings, name
        assert ours["persistent_sleep_latency_minutes"] == theirs["persistent_sleep"], name


def test_the_statistics_of_a_night_worked_by_hand():
    stages = np.repeat([0, 1, 0, 2, -1, 2, 0, 4, 0], [4, 19, 2, 20, 1, 11, 1, 10, 6]).astype(
        np.int8
    )
    found = sleep_statistics(stages)
    assert (found["sleep_latency_minutes"], found["persistent_sleep_latency_minutes"]) == (2, 12.5)
    assert (found["awakenings"], found["wake_after_last_sleep_minutes"]) == (2, 3)
    assert (
        found["stage_shifts_per_hour"] == 4 / 0.5 and found["stage_latency_minutes"]["N3"] is None
    )
    awake = sleep_statistics(np.zeros(5, np.int8))
    assert awake["awakenings"] is awake["stage_shifts_per_hour"] is None


def test_calibration_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([0.4] * 5, 2000).astype(np.float32)
    expert = np.array([rng.choice(5, p=p**0.5 / (p**0.5).sum()) for p in shares.astype(float)])
    sure, called = shares.max(1), shares.argmax(1)
    accuracy, mean = calibration_curve(called == expert, sure, n_bins=10)
    counts = np.histogram(sure, 10, (0, 1))[0]
    assert confidence.calibration(shares, expert) == pytest.approx(
        {
            "expected_calibration_error": np.average(
                abs(accuracy - mean), weights=counts[counts > 0]
            ),
            "brier_score": sum(np.mean((shares[:, k] - (expert == k)) ** 2) for k in range(5)),
        },
        abs=1e-5,
    )
    kept = sure > np.quantile(sure, 0.25)
    (kappa,) = confidence.kappa_by_share_set_aside(shares, expert, np.array([0.25]))
    assert kappa == pytest.approx(cohen_kappa_score(expert[kept], called[kept]))


def test_a_run_gives_calibration_confidence_and_the_experts_statistics(trained):
    metrics, rows = read_json(trained / "metrics.json"), read_csv(trained / "predictions.csv")
    assert all(
        0 < metrics[part]["calibration"]["brier_score"] < 1 for part in ("train", "val", "test")
    )
    assert all(row["confidence"] == row[f"p_{row['stage']}"] for row in rows)
    minutes = [sum(row[key] != "W" for row in rows) / 2 for key in ("expert", "stage")]
    assert list(metrics["sleep_statistics"]["total_sleep_minutes"]["per_night"].values()) == [
        minutes
    ]
    assert "Reference" not in (trained / "report.html").read_text()


def test_score_and_embed_give_the_experts_stages_beside_the_models(cli, trained, nights):
    night, expert = nights / "SC4001E0-PSG.edf", nights / "SC4001EC-Hypnogram.edf"
    cli("score", night, "--model", trained, "--hypnogram", expert)
    stages, rows = read_hypnogram(expert).stages, read_csv("scored/SC4001E0-PSG.csv")
    assert [row["expert"] for row in rows] == [STAGES[stage] for stage in stages]
    assert read_json("scored/SC4001E0-PSG.json")["expert_statistics"] == sleep_statistics(stages)
    frame = hypnotorch.embed(night, trained, as_frame=True, hypnogram=expert)
    labels = [[float(row["onset"]), row["stage"], row["expert"]] for row in rows]
    assert frame[["onset", "stage", "expert"]].to_numpy().tolist() == labels
    np.testing.assert_array_equal(frame.filter(regex=r"^e\d"), hypnotorch.embed(night, trained))


def falls(kind):
    rows = [row for row in read_csv("explained/importance.csv") if row["kind"] == kind]
    return {(row["shuffled"], row["stage"]): float(row["fall_in_f1"] or "nan") for row in rows}


@pytest.mark.parametrize(("band", "edges"), [("sigma", (13, 15)), ("theta", (5, 7))])
@pytest.mark.slow
def test_explain_finds_the_one_band_and_channel_in_which_stages_differ(cli, band, edges):
    rng, sos = np.random.default_rng(0), butter(6, edges, "band", fs=100, output="sos")
    for subject in range(3):
        asleep = rng.integers(2, size=60)
        first, second, rhythm = rng.normal(0, 20, (3, 60 * 3000))
        rhythm = 4 * sosfilt(sos, rhythm) * asleep.repeat(3000)
        marks = [(30 * i, 30, ("W", "N2")[x]) for i, x in enumerate(asleep)]
        write_edf(f"psg/{subject}.edf", {"C3": first + rhythm, "C4": second}, annotations=marks)
    run = ["model=chambon", "data=folder", "data.root=psg", "data.stages=2", "data.batch_size=8"]
    cli("train", *run, "data.channels=[C3,C4]", "trainer.max_epochs=8", "hydra.run.dir=run")
    cli("explain", "run")
    for kind, telling in (("band", band), ("channel", "C3")):
        assert all(
            (fall > 0.2) if name == telling else abs(fall) < 0.1
            for (name, _), fall in falls(kind).items()
        )
    assert (len(falls("band")), len(falls("channel"))) == (10, 4)
    assert Path("explained/importance.png").stat().st_size


@pytest.mark.slow
def test_delta_matters_most_to_n3_on_the_real_nights(cli, real, published_weights):
    data = ["data=folder", f"data.root={real / 'nights'}", "hydra.run.dir=run"]
    cli("evaluate", "robustsleepnet-no-sleep-edf", *data)
    cli("explain", "run", "--repeats", 1)
    found = falls("band")
    assert max(found, key=found.get) == ("delta", "N3") and found["delta", "N3"] > 0.5


@pytest.mark.slow
def test_compare_writes_what_a_paper_needs(cli, small, trained):
    shutil.copytree(trained, "runs/0")
    for number, name in enumerate(["a_b & 50%", "third"], start=1):
        own = [f"model.name='{name}'", "trainer.max_epochs=1", f"hydra.run.dir=runs/{number}"]
        cli("train", *small, "model=chambon", *own)
    said = cli("compare", "runs").out
    assert said.count("− chambon") == 2 == said.count(" − ")
    rows = {row["experiment"]: row for row in read_csv("comparison/comparison.csv")}
    weights = load_file(trained / "model/model.safetensors")
    assert int(rows["chambon"]["n_parameters"]) == sum(tensor.size for tensor in weights.values())
    seconds = sum(float(row["seconds"]) for row in read_csv(trained / "history.csv"))
    assert float(rows["chambon"]["training_seconds"]) == pytest.approx(seconds)
    differences = [
        row for row in read_csv("comparison/differences.csv") if row["metric"] == "kappa"
    ]
    assert len(differences) == 3
    for row in differences:
        first, second = (float(rows[row[key]]["kappa"]) for key in ("first", "second"))
        assert float(row["difference"]) == pytest.approx(first - second)
    assert r"{a\_b \& 50\% (simulated)}" in Path("comparison/comparison.tex").read_text()
    names = {path.name for path in Path("comparison/figures").iterdir()}
    assert names == {
        f"{name}.{kind}"
        for name in ("intervals", "confusions", "subjects")
        for kind in ("svg", "pdf")
    }
