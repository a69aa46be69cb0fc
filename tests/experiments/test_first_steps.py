"""What a new user is told where they are likely to trip."""

import shlex
import shutil
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from helpers import noise, read_csv, read_json, write_edf

import hypnotorch
from hypnotorch import HypnotorchError
from hypnotorch.data.sources import download
from hypnotorch.data.sources.subjects import look_like_one_person
from hypnotorch.experiments.compose import compose
from hypnotorch.experiments.job import resolve_config
from hypnotorch.models import published


def copy_nights(nights, names):
    Path("psg").mkdir()
    for number, name in enumerate(names):
        shutil.copy(nights / f"SC40{number}1E0-PSG.edf", f"psg/{name}.edf")
        shutil.copy(nights / f"SC40{number}1EC-Hypnogram.edf", f"psg/{name}-Hypnogram.edf")
    return ["data=folder", "data.root=psg", "model=chambon", "trainer.max_epochs=1"]


def test_two_subjects_are_told_what_to_type(cli, nights):
    options = copy_nights(nights, ["ann", "bob"])
    advice = cli("train", *options, fails=True).err.rpartition(" add ")[2].strip(".\n")
    cli("train", *options, *shlex.split(advice), "hydra.run.dir=run")
    assert read_json("run/split.json") == {"train": ["ann"], "val": [], "test": ["bob"]}


def test_numbered_nights_of_one_person_are_warned_of(cli, nights):
    said = cli("prepare", *copy_nights(nights, ["P01_1", "P01_2", "P02_1"])).err
    assert "Warning: Files like P01_1 and P01_2 count as different people" in said


@pytest.mark.parametrize(
    ("names", "alike"),
    [
        (["P01a", "P01b", "P02a"], [["P01a", "P01b"]]),
        (["7-1", "7-2"], [["7-1", "7-2"]]),
        (["subject_1", "subject_2"], []),
        (["P01", "P02", "P11", "P12"], []),
        (["P01_1", "P02_1"], []),
        ([f"site1_{n}" for n in range(12)], []),
    ],
)
def test_which_names_look_like_one_person(names, alike):
    assert look_like_one_person(names) == alike


def test_score_says_when_the_model_has_seen_the_night(trained, nights, caplog):
    split = read_json(trained / "split.json")
    for part, said in (("train", "was trained on"), ("val", "weights chosen on"), ("test", None)):
        name = f"SC4{split[part][0][-2:]}1"
        shutil.copy(nights / f"{name}E0-PSG.edf", "renamed.edf")
        expert = nights / f"{name}EC-Hypnogram.edf"
        warnings = hypnotorch.score("renamed.edf", trained, hypnogram=expert).warnings
        assert [said in text for text in warnings if "this night" in text] == [True] * bool(said)


def test_python_warns_of_a_model_trained_on_simulation(trained, nights, monkeypatch):
    said = []
    monkeypatch.setattr("hypnotorch.scoring.scorer.log.warning", said.append)
    hypnotorch.score(nights / "SC4001E0-PSG.edf", trained)
    assert len(said) == 1 and "trained on simulated data" in said[0]


@pytest.mark.parametrize(
    ("name", "is_other"),
    [("018-Hypnogram", False), ("018_scorer2", False), ("022-Hypnogram", True), ("expert", True)],
)
def test_the_hypnogram_of_another_night_is_warned_of(real, published_weights, name, is_other):
    source = real / f"nights/ucddb0{22 if is_other else 18}-Hypnogram.edf"
    expert = shutil.copy(source, f"ucddb{name}.edf")
    night = hypnotorch.score(
        real / "nights/ucddb018-PSG.edf", "robustsleepnet-no-mass", hypnogram=expert
    )
    said = " ".join(night.warnings)
    assert ("agrees very poorly" in said, "By its name" in said) == (is_other, "022" in name)


def test_a_key_with_a_level_left_out_gets_the_right_suggestion(cli):
    said = cli("train", "model=deepsleepnet", "model.train.lr=1e-3", fails=True).err
    assert "Did you mean model.train.optimizer.lr?" in said


@pytest.mark.parametrize("command", ["evaluate", "prepare"])
def test_each_command_has_its_own_help(cli, command):
    text = cli(command, "--help").out
    assert text.startswith(f"usage: hypnotorch {command}") and "optimizer" not in text


@pytest.fixture
def untrusted():
    """A loopback server whose certificate nobody has signed."""
    command = "openssl req -x509 -newkey ed25519 -nodes -keyout key -out cert -subj /CN=localhost"
    subprocess.run(command.split(), check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert", "key")
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"https://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_a_failed_certificate_check_is_called_that(cli, untrusted, nights, monkeypatch):
    assert "certificate" in cli("prepare", f"data.mirror='{untrusted}'", fails=True).err
    with pytest.raises(HypnotorchError, match="certificate could not be verified"):
        download.download([untrusted], [download.RemoteFile("a", "0", 1)], Path())
    monkeypatch.delenv("HYPNOTORCH_WEIGHTS")
    monkeypatch.setattr(published, "URL", untrusted)
    monkeypatch.setattr(published, "cache_folder", lambda: Path("cache"))
    said = cli("score", nights / "SC4001E0-PSG.edf", fails=True).err
    assert "certificate could not be verified" in said
    assert "Downloading" in said and "Warning: Downloading" not in said


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        (["ssl.optimizer.lr=1e-5"], "without a pretext task"),
        (["ssl.probe_c=5"], "without a pretext task"),
        (["ssl=cpc", "model.train.patience=3"], "no supervised phase"),
        (["model=robustsleepnet", "model.fine_tune.optimizer.lr=1e-5"], "without init="),
        (["model.train.sequence_length=20"], "sampling=epochs"),
        (["model=robustsleepnet", "model.train.sequence_step=40"], "so it is 21"),
        (["model=sleeptransformer", "model.net.step=30"], "so it is 21"),
        (["data.split.folds=3", "data.split.test=0.5"], "the fold is the test split"),
        (["ssl=cpc", "ssl.optimizer.lr=1e-5", "ssl.probe_c=5"], None),
        (["model=robustsleepnet", "model.train.sequence_step=7", "model.net.step=21"], None),
        (["model=usleep", "model.train.sequence_length=9", "data.split.test=0.5"], None),
    ],
)
def test_a_key_that_this_run_does_not_use_is_warned_of(overrides, reason, caplog):
    config = compose(["data=simulated", *overrides], [])
    resolve_config(config, config.hydra, Path("run"), [])
    if reason is None:
        assert not caplog.text
    else:
        assert f"{overrides[-1].partition('=')[0]} cannot apply" in caplog.text
        assert reason in caplog.text


@pytest.mark.parametrize("override", ["model.net=null", "model.fine_tune=3"])
def test_a_value_in_place_of_a_loaded_models_keys_is_refused(cli, small, trained, override):
    said = cli("train", *small, f"init={trained}", override, fails=True).err
    assert "it should hold keys" in said


def test_a_missing_checkpoint_is_not_called_damaged():
    with pytest.raises(HypnotorchError, match="is not a file"):
        hypnotorch.build(checkpoint="absent.ckpt")


@pytest.mark.slow
def test_a_checkpoint_keeps_its_split_when_the_cohort_grows(cli, nights):
    options = copy_nights(nights, ["ann", "bob", "cy", "di", "ed"])
    Path("later").mkdir()
    for path in [*Path("psg").glob("ann*"), *Path("psg").glob("bob*")]:
        shutil.move(path, "later")
    cli("train", *options, "hydra.run.dir=run")
    shutil.move("later", "psg")
    shutil.copy("run/checkpoints/best.ckpt", "alone.ckpt")
    task, data = hypnotorch.build(checkpoint="alone.ckpt")
    split = read_json("run/split.json")
    assert data.split._asdict() == split
    assert task.network.pipeline.trained_on.subjects == split["train"]
    for path in Path("psg").glob("cy*"):
        path.unlink()
    with pytest.raises(HypnotorchError, match="no longer has cy"):
        hypnotorch.build(checkpoint="alone.ckpt")


@pytest.mark.slow
def test_explain_takes_a_run_that_excluded_a_channel_of_another_night(cli):
    for number in range(3):
        labels = ["C3-M2", "C4-M1", *(["Cz"] if number == 0 else [])]
        signals = {label: noise(150, seed=3 * number + i) for i, label in enumerate(labels)}
        write_edf(f"psg/n{number}.edf", signals)
        Path(f"psg/n{number}.txt").write_text("W\nN1\nN2\nN3\nR\n")
    data = ["data=folder", "data.root=psg", "data.exclude=[Cz]", "data.split.test=[n2]"]
    cli("train", *data, "model=chambon", "trainer.max_epochs=1", "hydra.run.dir=run")
    cli("explain", "run", "--out", "explained")
    assert read_csv("explained/importance.csv")
