"""`hypnotorch agree`, against published figures, scikit-learn and small cases worked by hand."""

import datetime
import json
import shutil
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import noise, read_csv, read_json, spawn, write_edf
from sklearn.metrics import cohen_kappa_score, f1_score

import hypnotorch
from hypnotorch.evaluation.agreement import consensus, soft_agreement
from hypnotorch.hypnogram import STAGES


def codes(*rows):
    return [np.array([-1 if x == "?" else int(x) for x in row], np.int8) for row in rows]


def scoring(seed, night=0):
    truth = np.random.default_rng(night).integers(5, size=60)
    rng = np.random.default_rng([seed, night, 1])
    return np.where(rng.random(60) < 0.3, rng.integers(5, size=60), truth)


def write(path, stages, first=0):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    rows = [f"{first + 30 * i},30,{STAGES[stage]}" for i, stage in enumerate(stages)]
    Path(path).write_text("\n".join(["onset,duration,stage", *rows]))
    return path


@pytest.fixture
def folders():
    for seed, name in enumerate("ABCD"):
        for night in range(3):
            write(f"{name}/night{night}.csv", scoring(seed, night))


def test_dod_h_gives_its_known_figures(cli, real):
    cli("agree", *sorted((real / "scorers/dodh").iterdir()))
    found = read_json("agreement/agreement.json")
    scorers = found["scorers"].values()
    assert [round(one["kappa"], 4) for one in scorers] == [0.7436, 0.7785, 0.7966, 0.6970, 0.7971]
    assert [one["n_epochs"] for one in scorers] == [24_941, 25_234, 25_323, 25_409, 25_338]
    assert list(found["consensus"]["counts"].values()) == [3660, 1490, 12150, 3442, 4698]
    pair = found["pairs"][0]
    assert (pair["a"], pair["b"], round(pair["kappa"], 4)) == ("scorer_1", "scorer_2", 0.7134)
    total = pair["statistics"]["total_sleep_minutes"]
    assert [round(total[key], 2) for key in ("bias", "lower", "upper")] == [2.08, -19.23, 23.39]
    low, high = pair["intervals"]["kappa"]
    assert low < pair["kappa"] < high and len(list(Path("agreement/consensus").iterdir())) == 25


def test_a_tie_goes_to_the_scorer_who_agrees_most_with_the_others():
    scorings = codes("00011?", "00222?", "03203?")
    assert soft_agreement(scorings) == pytest.approx([0.4, 0.6, 0.4])
    stages, share = consensus(scorings)
    assert stages.tolist() == [0, 0, 2, 2, 2, -1]
    assert share.tolist() == pytest.approx([1, 2 / 3, 2 / 3, 1 / 3, 1 / 3, 0])


def test_a_candidate_has_no_vote_and_meets_each_scorers_yardstick(folders):
    result = hypnotorch.agree(["A", "B"], candidates=["C"])
    a, b, c = (np.concatenate([scoring(seed, night) for night in range(3)]) for seed in range(3))
    assert result.scorers["A"]["kappa"] == pytest.approx(cohen_kappa_score(a, b))
    own = result.candidates["C"]
    assert own["kappa"] == pytest.approx(np.mean([cohen_kappa_score(x, c) for x in (a, b)]))
    assert own["macro_f1"] == pytest.approx(
        np.mean([f1_score(x, c, average="macro") for x in (a, b)])
    )
    assert result.consensus == hypnotorch.agree(["A", "B"]).consensus
    assert [(pair["a"], pair["b"]) for pair in result.pairs] == [("A", "B"), ("A", "C"), ("B", "C")]


@pytest.mark.parametrize("form", ["wide", "long", "files"])
def test_a_table_can_hold_several_scorers(form):
    stages = {name: scoring(seed) for seed, name in enumerate(("Ada", "Bo", "Cy"))}
    named = {name: np.take(STAGES, own) for name, own in stages.items()}
    wide = [
        "epoch,Ada,Bo,Cy",
        *(",".join(row) for row in zip(map(str, range(60)), *named.values(), strict=True)),
    ]
    long = [
        "onset,stage,rater",
        *(f"{30 * i},{x},{n}" for n in named for i, x in enumerate(named[n])),
    ]
    Path("all.csv").write_text("\n".join(wide if form == "wide" else long))
    files = [write(f"{name}.csv", own) for name, own in stages.items()]
    result = hypnotorch.agree(files if form == "files" else "all.csv")
    assert list(result.scorers) == list(stages)
    assert result.pairs[0]["kappa"] == pytest.approx(cohen_kappa_score(stages["Ada"], stages["Bo"]))


def test_nights_that_are_lacking_shorter_or_later_are_named(folders):
    Path("B/night0.csv").unlink()
    write("B/night1.csv", scoring(1, 1)[:50])
    write("C/night1.csv", scoring(2, 1), first=10)
    for name, skipped in (("A", 0), ("B", 4)):
        Path(f"{name}/night2.csv").unlink()
        start = datetime.datetime(2021, 3, 4, 23, 59) + datetime.timedelta(seconds=30 * skipped)
        marks = [(30 * i, 30, STAGES[x]) for i, x in enumerate(scoring(0, 2)[skipped:])]
        write_edf(f"{name}/night2-Hypnogram.edf", {}, start=start, annotations=marks)
    result = hypnotorch.agree(["A", "B"], "C")
    said = " ".join(result.warnings)
    assert "B lacks 1 night: night0" in said and "B's scoring has 50 epochs, and A's 60" in said
    assert "C's scoring begins 10 s after A's, which is no whole number" in said
    assert "night2: B's scoring begins 120 s after A's" in said
    by_night = result.scorers["B"]["per_night"]
    assert (by_night["night1"]["n_epochs"], by_night["night2"]["kappa"]) == (50, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["A"], "needs two scorers"),
        (["A", "A"], "given twice"),
        (["A/night0.csv", "A/night1.csv", "B/night0.csv", "B/night1.csv"], "one folder for each"),
        (["A", "nowhere"], "does not exist"),
        (["A", "empty"], "holds no hypnograms"),
        (["A", "other"], "No night can be compared"),
    ],
)
def test_what_cannot_be_compared_is_refused(cli, folders, arguments, message):
    Path("empty").mkdir()
    write("other/day.csv", scoring(0))
    assert message in cli("agree", *arguments, fails=True).err


def test_the_page_stands_alone_keeps_names_as_text_and_needs_no_torch(folders):
    Path("D").rename("<b>&")
    script = "import sys, hypnotorch; hypnotorch.agree(['A', 'B'], '<b>&').save('out')"
    assert spawn(sys.executable, "-c", f"{script}; assert 'torch' not in sys.modules").code == 0
    page = Path("out/agreement.html").read_text()
    assert "&lt;b&gt;&amp;" in page and "<b>&<" not in page and " src=" not in page
    for figure in Path("out/figures").iterdir():
        assert len(ElementTree.parse(figure).findall(".//{*}circle")) >= 3 * 15


def test_a_folder_trains_on_the_consensus_at_its_true_time(cli):
    """The scorings begin two minutes before the recording."""
    write_edf(
        "psg/night-PSG.edf", {"C3": noise(56 * 30)}, start=datetime.datetime(2021, 3, 4, 23, 2)
    )
    for seed, name in enumerate("ABC"):
        marks = [(30 * i, 30, STAGES[x]) for i, x in enumerate(scoring(seed))]
        write_edf(f"psg/{name}/night.edf", {}, annotations=marks)
    cli("agree", "psg/A", "psg/B", "psg/C", "--out", "psg/agreed")
    rows = read_csv("psg/agreed/consensus/night.csv")
    assert list(rows[0])[:4] == ["onset", "duration", "stage", "share"]
    _, data = hypnotorch.build("data=folder", "data.root=psg", "data.split={val:[],test:[]}")
    assert [STAGES[x] for x in data.nights[0].stages] == [row["stage"] for row in rows[4:]]


def test_the_output_of_score_gets_the_kappa_that_score_gives(cli, real, published_weights):
    model, kappas = ["--model", "robustsleepnet-no-sleep-edf", "--no-report"], {}
    for night, folder, expert in (
        ("ucddb022", "nights", "ucddb022"),
        ("SC4001E0", "sleep-onset", "SC4001EC"),  # whose scoring begins hours earlier
    ):
        Path("expert").mkdir(exist_ok=True)
        given = shutil.copy(real / folder / f"{expert}-Hypnogram.edf", "expert")
        cli("score", real / folder / f"{night}-PSG.edf", "--hypnogram", given, *model)
        kappas[expert] = read_json(f"scored/{night}-PSG.json")["agreement"]["kappa"]
    cli("agree", "expert", "--candidate", "scored")
    found = json.loads(Path("agreement/agreement.json").read_text())["candidates"]["scored"]
    assert {name: one["kappa"] for name, one in found["per_night"].items()} == pytest.approx(kappas)


def test_the_order_of_three_scorers_changes_no_score(folders):
    a, b, c, d = (np.concatenate([scoring(seed, n) for n in range(3)]) for seed in range(4))
    for order in ("ABC", "CAB", "BAC"):
        result = hypnotorch.agree(list(order), "D")
        assert result.scorers["A"]["kappa"] == pytest.approx(
            np.mean([cohen_kappa_score(a, other) for other in (b, c)])
        )
        assert result.candidates["D"]["kappa"] == pytest.approx(
            np.mean([cohen_kappa_score(d, other) for other in (a, b, c)])
        )


def test_a_candidate_is_judged_on_nights_that_have_one_scorer(folders):
    for path in ("A/night2.csv", "B/night0.csv", "B/night1.csv"):
        Path(path).unlink()
    by_night = hypnotorch.agree(["A", "B"], "C").candidates["C"]["per_night"]
    assert [one["kappa"] for one in by_night.values()] == pytest.approx(
        [cohen_kappa_score(scoring(seed, n), scoring(2, n)) for n, seed in enumerate((0, 0, 1))]
    )


def test_a_persons_file_votes_and_the_models_beside_it_is_the_candidate():
    def write_prediction(path):
        rows = [f"{30 * i},30,{STAGES[x]},1,1" for i, x in enumerate(scoring(1))]
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text("\n".join(["onset,duration,stage,confidence,p_W", *rows]))

    write("lab/n1_stages.csv", scoring(0))
    write("B/n1.csv", scoring(0))
    write_prediction("lab/n1.csv")
    write_prediction("model/n1.csv")
    result = hypnotorch.agree(["lab", "B"])
    assert result.scorers["lab"]["kappa"] == 1 and not result.warnings
    expected = pytest.approx(cohen_kappa_score(scoring(0), scoring(1)))
    assert hypnotorch.agree("B", "lab").candidates["lab"]["kappa"] == expected
    assert "model has a model's stages for n1" in hypnotorch.agree(["model", "B"]).warnings[0]


def test_scorings_of_different_nights_get_a_warning():
    first, second = ([*scoring(0, night), *scoring(0, night + 1)] for night in (0, 2))
    a, b, c = write("a.csv", first), write("b.csv", second), write("c.csv", first)
    assert "agree very poorly: a with b" in hypnotorch.agree([a, b]).warnings[0]
    assert not hypnotorch.agree([a, c]).warnings


def test_clock_times_align_two_scorers_even_if_the_first_has_none():
    write("A.csv", scoring(0))
    for name, skipped in (("B", 0), ("C", 4)):
        start = datetime.datetime(2021, 3, 4, 22) + datetime.timedelta(seconds=30 * skipped)
        marks = [(30 * i, 30, STAGES[x]) for i, x in enumerate(scoring(0)[skipped:])]
        write_edf(f"{name}.edf", {}, start=start, annotations=marks)
    assert [pair["kappa"] for pair in hypnotorch.agree(["A.csv", "B.edf", "C.edf"]).pairs] == [
        1
    ] * 3


def test_a_tables_own_consensus_has_no_vote():
    rows = zip(*(np.take(STAGES, scoring(seed)) for seed in range(3)), strict=True)
    Path("all.csv").write_text("\n".join(["Ada,Bo,Consensus", *map(",".join, rows)]))
    result = hypnotorch.agree("all.csv")
    assert (list(result.scorers), list(result.candidates)) == (["Ada", "Bo"], ["Consensus"])


def test_saving_again_names_the_earlier_nights_and_spares_a_users_page(cli, folders):
    assert "consensus follows B" in cli("agree", "A", "B").out
    said = cli("agree", "A/night0.csv", "C/night0.csv").err
    assert "still holds night1 and night2" in said
    assert len(list(Path("agreement/figures").iterdir())) == 1
    Path("agreement/agreement.html").write_text("<p>My notes")
    assert "left alone" in cli("agree", "A", "B", fails=True).err
