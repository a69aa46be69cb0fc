"""Cohorts as they come: other stage sets, mixed montages, EMG, several sites, lights."""

import shutil
from collections import Counter
from pathlib import Path

import edfio
import numpy as np
import pytest
from helpers import NARROW, noise, read_csv, read_json, write_edf
from sklearn.metrics import cohen_kappa_score

import hypnotorch
from hypnotorch.data.sources.simulator import simulate_night

pytestmark = pytest.mark.slow

RUN = ["trainer.max_epochs=1", "hydra.run.dir=run"]
STAGES = [0, 0, 1, 2, 2, 3, 3, 2, 4, 4]


@pytest.fixture
def made(real):
    def copy(name):
        shutil.copytree(real / "made/cohorts" / name, name, copy_function=shutil.copyfile)
        Path(name).chmod(0o755)
        return ["data=folder", f"data.root={name}"]

    return copy


def prepared(*overrides):
    return hypnotorch.build(*overrides)[1].nights


def test_light_and_deep_are_read_under_four_stages(cli, made):
    data = [*made("four"), "model=chambon"]
    error = cli("train", *data, fails=True).err
    assert "data.stages=4" in error and "Deep=N2" not in error
    cli("train", *data, "data.stages=4", *RUN)
    rows = read_csv("run/predictions.csv")
    assert Counter(row["expert"] for row in rows) == {"W": 2, "Light": 4, "Deep": 2, "R": 2}
    assert list(rows[0])[-5:] == ["p_W", "p_Light", "p_Deep", "p_R", "confidence"]
    assert hypnotorch.score("four/p0.edf", "run").probabilities.shape == (10, 4)
    cli("compare", "run")
    assert "f1_Deep" in read_csv("comparison/comparison.csv")[0]


@pytest.mark.parametrize("task", ["model=chambon", "ssl=relative_positioning"])
def test_two_stages_reach_the_weights_the_head_and_the_probe(cli, small, task):
    cli("train", *small, task, "data.stages=2", "ssl.samples_per_recording=20", *RUN)
    rows, test = read_csv("run/predictions.csv"), read_json("run/metrics.json")["test"]
    assert list(test["per_stage"]) == read_json("run/model/config.json")["stages"] == ["W", "Sleep"]
    kappa = cohen_kappa_score([row["expert"] for row in rows], [row["stage"] for row in rows])
    assert test["kappa"] == pytest.approx(kappa)


@pytest.mark.parametrize("channels", ["null", "[[C4-M1,C3-M2]]"])
def test_each_recording_gives_its_own_central_channel(cli, made, channels):
    result = cli("train", *made("c3c4"), "model=chambon", f"data.channels={channels}", *RUN)
    assert "C4-M1 (2 nights); C3-M2 (1 night)" in result.err
    for name, label in (("p0", "C4-M1"), ("p2", "C3-M2")):
        night = hypnotorch.score(f"c3c4/{name}.edf", "run")
        assert night.channels == [label] and not night.warnings


def test_a_manifest_or_alternatives_name_each_files_channels(made):
    data = [*made("aliases"), "model=chambon"]
    expected = [["EEG", "EEG(sec)"], ["EEG", "EEG2"], ["EEG", "EEG 2"]]
    listed = prepared(*data, 'data.channels=[EEG,["EEG(sec)",EEG2,"EEG 2"]]')
    assert [night.channels for night in listed] == expected
    rows = [f"p{index}.edf,{';'.join(names)}" for index, names in enumerate(expected)]
    Path("aliases/manifest.csv").write_text("\n".join(["recording,channels", *rows]))
    assert [night.channels for night in prepared(*data)] == expected
    Path("aliases/manifest.csv").write_text("recording,channels\np1.edf,EEG2")
    nights = prepared(*data, "data.channels=[EEG]")
    assert [night.channels for night in nights] == [["EEG"], ["EEG2"], ["EEG"]]


def test_status_channels_are_passed_over_and_base_files_paired(made):
    assert prepared(*made("mesa"))[0].channels == ["EEG1", "EEG2", "EOG-L"]
    assert [night.stages.tolist() for night in prepared(*made("mass"))] == [STAGES] * 3


def test_emg_keeps_its_tone_and_a_slow_envelope_is_read(cli, made):
    data = [*made("emg"), "model=chambon", "data.channels=[C4-M1,EMG Chin,EMG submental]"]
    tone = np.repeat([8.0, 1.0], 150)
    signals = [
        edfio.EdfSignal(values, sfreq, label=label, physical_dimension="uV")
        for label, sfreq, values in (
            ("C4-M1", 100, noise(300) * tone.repeat(100)),
            ("EMG Chin", 100, noise(300, seed=1) * tone.repeat(100)),
            ("EMG submental", 1, tone),
        )
    ]
    edfio.Edf(signals).write("emg/p0.edf")
    night = prepared(*data)[0]
    tense, slack = night.windows[:][[1, 8]]
    assert night.kinds == ["eeg", "emg", "emg"]
    assert tense[:2].std(1) / slack[:2].std(1) == pytest.approx([1, 8], rel=0.1)
    assert tense[2] - slack[2] == pytest.approx(1)  # one interquartile range
    cli("train", *data, *RUN)
    assert not hypnotorch.score("emg/p0.edf", "run").warnings
    assert "no input for EMG" in cli("prepare", *data, "model=usleep").err


def test_in_bed_keeps_the_span_between_the_marks(cli, made):
    data = [
        *made("lights"),
        "model=chambon",
        "data.in_bed=true",
        "data.split.val=[]",
        "data.split.test=[]",
    ]
    (night,) = prepared(*data)
    assert (night.windows.origin, night.stages.tolist()) == (60, STAGES[2:8])
    Path("lights/manifest.csv").write_text("recording,lights_off\nnight.edf,120")
    assert prepared(*data)[0].stages.tolist() == STAGES[4:8]
    assert (
        "no lights-off or lights-on mark" in cli("prepare", *made("c3c4"), "data.in_bed=true").err
    )


def test_a_stage_map_entry_that_no_night_uses_is_named(cli, made):
    said = cli("prepare", *made("c3c4"), 'data.hypnogram.stage_map="N1=N2,Foo=W"').err
    assert "names Foo, which no hypnogram holds" in said and "N1 0, N2 12" in said


MONTAGES = {
    "A": ["C4-M1", "E1-M2"],
    "B": ["C3-M2"],
    "C": ["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"],
}


@pytest.fixture
def sites():
    """Three cohorts with the same subject names, other montages, and one with its own codes."""
    for seed, (site, labels) in enumerate(MONTAGES.items()):
        for subject in range(2):
            night = simulate_night(40, seed, subject, 1)
            traces = [
                night.eog if i and i == len(labels) - 1 else night.brain[i]
                for i in range(len(labels))
            ]
            write_edf(f"{site}/sub-0{subject}_eeg.edf", dict(zip(labels, traces, strict=True)))
            codes = np.array(list("53214" if site == "B" else "01234"))[night.stages]
            Path(f"{site}/sub-0{subject}_eeg.txt").write_text("\n".join(codes))
    Path("B/manifest.csv").write_text(
        'recording,stage_map\nsub-00_eeg.edf,"5=W,3=N1,2=N2,1=N3,4=R"'
    )
    return ["data=folder", "data.root=[A,B,C]"]


@pytest.mark.parametrize(
    "model",
    ["chambon", *(pytest.param(m, marks=pytest.mark.slow) for m in ("usleep", "robustsleepnet"))],
)
def test_leaving_each_cohort_out_tests_every_subject_once(cli, sites, model):
    recipe = [f"model={model}", *NARROW.get(model, []), RUN[0], "hydra.sweep.dir=s"]
    cli("train", "-m", *sites, *recipe, "data.split.test=[A],[B],[C]")
    result = cli("compare", "s")
    rows = [row for job in range(3) for row in read_csv(f"s/{job}/predictions.csv")]
    assert Counter(row["subject"] for row in rows) == {
        f"{s}/sub-0{n}": 40 for s in "ABC" for n in (0, 1)
    }
    (pooled,) = read_csv("comparison/comparison.csv")
    kappa = cohen_kappa_score([row["expert"] for row in rows], [row["stage"] for row in rows])
    assert (pooled["complete"], float(pooled["kappa"])) == ("True", pytest.approx(kappa))
    assert "By cohort" in result.out and "By cohort" in Path("s/1/report.html").read_text()
    test = read_json("s/1/metrics.json")["test"]
    assert test["per_cohort"]["B"]["confusion"] == test["confusion"]
    truth = np.concatenate([simulate_night(40, 1, n, 1).stages for n in (0, 1)])
    assert np.sum(test["confusion"], axis=1).tolist() == np.bincount(truth, minlength=5).tolist()


@pytest.mark.parametrize(("model", "widths"), [("usleep", {2}), ("robustsleepnet", {1, 2, 3})])
def test_flexible_networks_train_on_whatever_each_night_has(sites, model, widths):
    split = ["data.split.val=[]", "data.split.test=[]", "data.batch_size=2"]
    _, data = hypnotorch.build(*sites, f"model={model}", *NARROW.get(model, []), *split)
    assert {night.cohort: night.channels for night in data.nights} == MONTAGES
    batches, loader = [], data.train_dataloader()
    for epoch in range(6):
        loader.sampler.set_epoch(epoch)
        batches += [x for x, _ in loader]
    assert {x.shape[2] for x in batches} == widths
    assert all(x[:, 0, 0].any(-1).all() for x in batches)


def test_robustsleepnet_never_trains_on_a_flat_epoch():
    signal = noise(1500)
    signal[30_000:60_000] = 0
    write_edf("psg/a.edf", {"C4": signal})
    Path("psg/a.txt").write_text("W\nN2\n" * 25)
    split = ["data.split.val=[]", "data.split.test=[]"]
    _, data = hypnotorch.build("model=robustsleepnet", "data=folder", "data.root=psg", *split)
    x, labels = next(iter(data.train_dataloader()))
    assert x.any(-1).all() and (labels >= 0).all() and x.shape[1] == 21
    assert (data.nights[0].stages >= 0).sum() == 40
