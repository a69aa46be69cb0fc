import json
import re
import shutil
from pathlib import Path

import edfio
import pytest
from helpers import noise, read_json, write_edf

from hypnotorch.io.hypnograms import read_hypnogram

NIGHT = "SC4001E0-PSG"
LEADS = ("C3-M2", "C4-M1", "F3-M2")


def write_reviewed(path, sources=("reviewer", "model", "model"), **options):
    rows = [
        f"{30 * n},30,{['W', 'N2', 'R'][n // 27]},{sources[n % len(sources)]}\n" for n in range(81)
    ]
    Path(path).write_text("onset,duration,stage,source\n" + "".join(rows), **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_only_the_reviewers_epochs_are_labels(encoding):
    write_reviewed("a-reviewed.csv", encoding=encoding, newline="\r\n")
    stages = read_hypnogram(Path("a-reviewed.csv")).stages.tolist()
    assert stages == [-1 if n % 3 else 2 * (n // 27) for n in range(len(stages))]


def test_inspect_gives_the_statistics_of_the_whole_corrected_night(cli):
    write_reviewed("a-reviewed.csv")
    found = json.loads(cli("inspect", "a-reviewed.csv", "--json").out)
    assert found["statistics"]["total_sleep_minutes"] == 27


def test_score_compares_with_the_reviewer_alone_and_warns_of_the_sample(cli, trained, nights):
    write_reviewed("a-reviewed.csv")
    options = ["--model", trained, "--hypnogram", "a-reviewed.csv", "--out", "."]
    result = cli("score", nights / f"{NIGHT}.edf", *options)
    assert read_json(f"{NIGHT}.json")["agreement"]["n_epochs"] == 27
    assert "no fair sample" in result.err
    assert "Only the reviewer's 27 epochs" in result.out + result.err
    assert not list(Path().glob("*-review.html"))
    assert read_json(f"{NIGHT}.json")["expert_statistics"] is None


def test_evaluate_pairs_a_reviewed_table_with_its_recording(cli, trained, nights):
    Path("cohort").mkdir()
    shutil.copy(nights / f"{NIGHT}.edf", "cohort")
    write_reviewed(f"cohort/{NIGHT}-reviewed (1).csv")
    result = cli("evaluate", trained, "data=folder", "data.root=cohort", "hydra.run.dir=run")
    assert read_json("run/metrics.json")["test"]["n_epochs"] == 27
    assert "no fair sample" in result.err


@pytest.mark.parametrize(
    ("sources", "message"),
    [(["model"], "only the model's own stages"), (["reviewer", "me"], "reviewer or model")],
)
def test_a_table_without_clear_labels_is_refused(cli, trained, nights, sources, message):
    write_reviewed("a.csv", sources)
    options = ["--model", trained, "--hypnogram", "a.csv"]
    assert message in cli("score", nights / f"{NIGHT}.edf", *options, fails=True).err


def test_the_page_holds_no_patient_field(cli, trained):
    patient = edfio.Patient(code="MRN4711", name="Surname")
    write_edf("a.edf", {"EEG Fpz-Cz": noise(300), "EEG Pz-Oz": noise(300, seed=1)}, patient=patient)
    cli("score", "a.edf", "--model", trained, "--review", "--out", ".")
    text = Path("a-review.html").read_text()
    assert "Fpz-Cz" in text and "MRN4711" not in text and "Surname" not in text


def test_the_page_keeps_its_work_under_one_key_whichever_leads_are_read(cli, trained):
    def key(seed, *channels):
        write_edf("a.edf", {label: noise(300, seed=seed + i) for i, label in enumerate(LEADS)})
        cli("score", "a.edf", "--model", trained, "--review", "--channels", *channels)
        return re.search(r'"id": "(\w{32})"', Path("scored/a-review.html").read_text())[1]

    assert key(0, "C3-M2", "C4-M1") == key(0, "F3-M2", "C4-M1") != key(5, "C3-M2", "C4-M1")


@pytest.mark.parametrize("name", ["a.html", "a-review.html"])
def test_a_users_own_page_is_not_replaced(cli, trained, name):
    write_edf("a.edf", {"EEG Fpz-Cz": noise(300), "EEG Pz-Oz": noise(300, seed=1)})
    Path(name).write_text("<p>My notes")
    result = cli("score", "a.edf", "--model", trained, "--review", "--out", ".", fails=True)
    assert f"{name} exists and was not written" in result.err
    assert Path(name).read_text() == "<p>My notes" and not Path("a.csv").exists()


def test_a_models_own_stages_do_not_pass_for_an_experts(cli, trained, nights):
    score = ["score", nights / f"{NIGHT}.edf", "--model", trained, "--no-report"]
    cli(*score)
    said = cli(*score, "--hypnogram", f"scored/{NIGHT}.csv", "--out", "again").err
    assert "holds a model's stages" in said


def test_a_table_that_has_lost_its_sources_is_not_taken_for_a_persons(cli, trained, nights):
    rows = "".join(f"{30 * n},30,W,,W,id-0123456789ab\n" for n in range(81))
    Path("a.csv").write_text(f"onset,duration,stage,source,model_stage,recording\n{rows}")
    options = ["--model", trained, "--hypnogram", "a.csv"]
    assert "lost its column" in cli("score", nights / f"{NIGHT}.edf", *options, fails=True).err
    Path("cohort").mkdir()
    shutil.copy(nights / f"{NIGHT}.edf", "cohort")
    write_reviewed(f"cohort/{NIGHT}-reviewed.csv", [""])
    cli("evaluate", trained, "data=folder", "data.root=cohort", "hydra.run.dir=run")
    assert "every row counts as a person's" in read_json("run/metrics.json")["warnings"][0]
