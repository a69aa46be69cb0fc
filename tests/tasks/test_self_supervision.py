import shutil
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from helpers import NARROW, QUIET, probabilities, read_csv, read_json, run_in
from safetensors.torch import load_file
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hypnotorch
from hypnotorch.data import Epochs, Nights, Sequences
from hypnotorch.data.datasets import EpochDataset
from hypnotorch.models import SleepStager

BRIEF = ["ssl.samples_per_recording=40", "trainer.max_epochs=1"]


@pytest.fixture(scope="module")
def pretrained(home, small):
    run_in(home, "train", *small, "ssl=relative_positioning", *BRIEF, "hydra.run.dir=pretext")
    return home / "pretext"


def test_pretext_and_probe_export_a_model_that_scores_nights(pretrained, nights):
    metrics, rows = read_json(pretrained / "metrics.json"), read_csv(pretrained / "predictions.csv")
    assert np.sum(metrics["pretext"]["confusion"], axis=1).tolist() == [20, 20]
    assert metrics["random_encoder"]["n_epochs"] == metrics["test"]["n_epochs"] == 81
    night = hypnotorch.score(nights / f"{rows[0]['recording']}-PSG.edf", pretrained / "model")
    np.testing.assert_allclose(night.probabilities, probabilities(rows), atol=1e-4)
    page = (pretrained / "report.html").read_text()
    assert all(part in page for part in ("Pretext task", "Embeddings", "untrained encoder"))


@pytest.mark.parametrize(
    ("task", "model"), [("temporal_shuffling", "chambon"), ("relative_positioning", "deepsleepnet")]
)
@pytest.mark.slow
def test_other_tasks_and_encoders_work(cli, small, task, model):
    cli(
        "train",
        *small,
        f"ssl={task}",
        f"model={model}",
        *NARROW.get(model, []),
        *BRIEF,
        "ssl.same_recording_negatives=false",
        "hydra.run.dir=run",
    )
    assert read_json("run/metrics.json")["pretext"]["n_samples"] == 40


@pytest.mark.slow
def test_the_pretext_trains_on_training_subjects_only(cli, small, monkeypatch):
    read, trained_on = EpochDataset.read, set()

    def spy(windows, epochs):
        if torch.is_grad_enabled():
            trained_on.update(f"SIM{night.path.name[3:5]}" for night in windows.nights)
        return read(windows, epochs)

    monkeypatch.setattr(EpochDataset, "read", spy)
    cli("train", *small, "ssl=relative_positioning", *BRIEF, "hydra.run.dir=run")
    assert trained_on == set(read_json("run/split.json")["train"])


@pytest.mark.slow
def test_a_probe_leaves_the_encoder_as_it_is_and_fine_tuning_starts_from_it(cli, small, pretrained):
    encoder = [*small, f"ssl.encoder={pretrained / 'model'}", "trainer.max_epochs=1"]
    cli("train", *encoder, "ssl=linear_probe", "data.labels_per_class=2", "hydra.run.dir=probe")
    cli(
        "train",
        *encoder,
        "ssl=fine_tune",
        "model.train.optimizer.lr=1e-6",
        "seed=5",
        "hydra.run.dir=tuned",
    )
    before, probed, tuned = (
        load_file(Path(run, "model/model.safetensors")) for run in (pretrained, "probe", "tuned")
    )
    assert all(
        torch.equal(before[key], probed[key]) == key.startswith("encoder.") for key in before
    )
    assert 0 < (tuned["embedding.weight"] - before["encoder.embedding.weight"]).abs().max() < 1e-4
    assert read_json("probe/model/config.json")["trained_on"]["n_epochs"] == 10


@pytest.mark.parametrize("task", ["linear_probe", "fine_tune"])
def test_testing_on_the_encoders_subject_is_refused_even_under_another_name(
    cli, pretrained, nights, task
):
    number = read_json(pretrained / "split.json")["train"][0][-2:]
    shutil.copytree(nights, "psg")
    for path in Path("psg").glob(f"SC4{number}*"):
        path.rename(path.with_name("alias" + path.name[8:]))
    options = ["data=folder", "data.root=psg", "data.split.test=[alias]", "data.split.val=[]"]
    error = cli(
        "train", *options, f"ssl={task}", f"ssl.encoder={pretrained / 'model'}", fails=True
    ).err
    assert "was trained on alias" in error


@pytest.mark.slow
def test_recordings_without_stages_give_an_encoder_and_short_ones_are_skipped(cli, nights):
    shutil.copytree(nights, "psg", ignore=shutil.ignore_patterns("*Hypnogram*"))
    short = Path("psg/SC4001E0-PSG.edf")
    short.write_bytes(short.read_bytes()[: 1024 + 10 * 18_000])
    options = ["data=folder", "data.root=psg", "hydra.run.dir=run"]
    assert "ssl=relative_positioning" in cli("train", *options, fails=True).err
    result = cli("train", *options, "ssl=relative_positioning", *BRIEF)
    assert "too short for ssl.tau_neg_seconds=900: SC4001E0" in result.err
    assert read_json("run/metrics.json")["test"] is None
    assert "ssl=linear_probe" in cli("score", short, "--model", "run/model", fails=True).err


def test_a_network_without_an_epoch_encoder_is_refused(cli, small):
    assert (
        "USleep has no encoder"
        in cli("train", *small, "ssl=relative_positioning", "model=usleep", fails=True).err
    )


@pytest.mark.parametrize(
    ("cohort", "sampling"),
    [
        ("nights", Nights()),
        ("wake-and-deep", Epochs(oversample=True)),
        ("wake-and-deep", Sequences(length=7)),
    ],
)
def test_the_probe_agrees_with_scikit_learn(real, cohort, sampling):
    subjects = "null" if cohort == "nights" else "[2,7]"
    options = ["data.split.val=[]", "data.split.test=0.5", f"data.subjects={subjects}"]
    _, data = hypnotorch.build(
        "model=embedder", "data=folder", f"data.root={real / cohort}", *options
    )
    torch.manual_seed(0)
    encoder = SleepStager(n_chans=1, sfreq=100, n_times=3000, embedding_size=100).eval()
    train, test = (
        torch.cat(
            [encoder.encode(torch.from_numpy(n.windows[:][n.stages >= 0])) for n in nights]
        ).detach()
        for nights in map(data.prepared.part, ("train", "test"))
    )
    labels = data.prepared.training_labels(0)
    reference = make_pipeline(
        StandardScaler(), LogisticRegression(class_weight="balanced", tol=1e-8, max_iter=10_000)
    )
    reference.fit(train.double().numpy(), labels[labels >= 0])
    probe = hypnotorch.LinearProbeModule(encoder)
    lightning.Trainer(max_epochs=1, **QUIET).fit(probe, data.with_sampling(sampling))
    ours = probe.network.head(test).detach().softmax(1).numpy()
    assert (ours.argmax(1) == reference.predict(test.numpy())).mean() >= 0.99
    np.testing.assert_allclose(
        ours[:, reference.classes_], reference.predict_proba(test.numpy()), atol=5e-3
    )
