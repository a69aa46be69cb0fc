"""The review page, driven in headless Chromium."""

import io
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import noise, probabilities, read_csv, read_json, write_edf
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright
from sklearn.metrics import cohen_kappa_score

from hypnotorch import models

pytestmark = pytest.mark.slow
KEYS = {"W": "w", "N1": "1", "N2": "2", "N3": "3", "R": "r", "?": "?"}
NIGHT = "SC4001E0-PSG"
LEFT, RIGHT, TOP = 110, 64, 20  # the margins of the traces, in pixels


@pytest.fixture
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "These tests need Chromium: apt-get install chromium"
    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = playwright.chromium.launch(executable_path=chromium, args=offline)
        yield browser.new_context(viewport={"width": 1366, "height": 768})
        browser.close()


@pytest.fixture
def opened(browser):
    """Open a page. It may raise no error, and ask for nothing but itself."""
    faults = []

    def open_page(path):
        page = browser.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        own = (Path(path).resolve().as_uri(), "data:", "blob:")
        page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        page.goto(own[0])
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_page
    assert not faults


@pytest.fixture
def page(cli, trained, nights, opened):
    expert = ["--hypnogram", nights / "SC4001EC-Hypnogram.edf"]
    cli("score", nights / f"{NIGHT}.edf", "--model", trained, "--review", "--out", ".", *expert)
    return opened(f"{NIGHT}-review.html")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def shown(page, *names):
    return [page.text_content(f"#{name}") for name in names]


def download(page, folder="."):
    with page.expect_download() as waiting:
        page.get_by_role("button", name="Download").click()
    path = Path(folder, waiting.value.suggested_filename)
    waiting.value.save_as(path)
    return path


def test_keys_set_stages_and_the_minutes_follow(page):
    assert shown(page, "epoch", "reviewed") == ["1", "0"]
    press(page, "ArrowLeft", "w", "1", "2", "3", "r", "?", "ArrowRight", "Enter", "ArrowLeft")
    assert shown(page, "epoch", "reviewed", "source") == ["8", "7", "reviewed"]
    path = download(page)
    rows, model = read_csv(path), read_csv(f"{NIGHT}.csv")
    assert path.name == f"{NIGHT}-reviewed.csv"
    assert list(rows[0]) == ["onset", "duration", "stage", "source"]
    stages = [row["stage"] for row in rows]
    assert stages == [*KEYS, *(row["stage"] for row in model[6:])]
    assert [n for n, row in enumerate(rows) if row["source"] == "reviewer"] == [0, 1, 2, 3, 4, 5, 7]
    assert [float(row["onset"]) for row in rows] == [float(row["onset"]) for row in model]
    asleep = sum(stage not in ("W", "?") for stage in stages)
    assert shown(page, "total-sleep", "minutes-3") == [f"{asleep / 2}", f"{stages.count('N3') / 2}"]


def test_u_d_and_a_click_go_to_the_right_epochs(page):
    rows = read_csv(f"{NIGHT}.csv")
    for epoch in np.argsort(probabilities(rows).max(axis=1))[:2]:
        press(page, "u")
        assert shown(page, "epoch", "stage") == [f"{epoch + 1}", rows[epoch]["stage"]]
        assert float(*shown(page, "share-2")) == pytest.approx(float(rows[epoch]["p_N2"]), abs=0.01)
        press(page, "Enter")
    press(page, "Home", "d")
    epoch = next(n for n, row in enumerate(rows) if n and row["expert"] not in (row["stage"], "?"))
    assert shown(page, "epoch", "expert") == [f"{epoch + 1}", rows[epoch]["expert"]]
    width = page.locator("#overview").bounding_box()["width"] - LEFT - RIGHT
    page.click("#overview", position={"x": LEFT + width * 60.5 / len(rows), "y": 30})
    assert shown(page, "epoch") == ["61"]


def test_undo_goes_back_a_step_at_a_time(page):
    first = shown(page, "stage", "total-sleep")
    press(page, "r", "ArrowLeft", "3", "Control+z")
    assert shown(page, "epoch", "stage", "reviewed") == ["1", "R", "1"]
    press(page, "Control+z")
    assert shown(page, "stage", "total-sleep", "reviewed") == [*first, "0"]


def test_work_survives_a_reload_and_stays_out_of_another_night(page, opened, cli, trained, nights):
    press(page, "r", "3")
    page.reload()
    expect(page.locator("#reviewed")).to_have_text("2")
    assert shown(page, "stage") == ["R"] and page.is_hidden("#not-kept")
    shutil.copy(nights / "SC4011E0-PSG.edf", f"{NIGHT}.edf")  # the same name, length and path
    cli("score", f"{NIGHT}.edf", "--model", trained, "--review", "--out", ".")
    assert shown(opened(f"{NIGHT}-review.html"), "reviewed") == ["0"]


def test_a_browser_that_cannot_keep_the_work_says_so(page):
    page.add_init_script("Storage.prototype.setItem = () => { throw new Error('full') }")
    page.reload()
    expect(page.locator("#not-kept")).to_be_visible()


@pytest.mark.parametrize(
    ("encoding", "comma"), [("utf-8", ","), ("utf-8-sig", ";"), ("utf-16", "\t")]
)
def test_a_downloaded_table_loads_again_also_from_a_spreadsheet(page, encoding, comma):
    press(page, "r", "?", "1")
    path = download(page)
    text = path.read_text()
    press(page, *["Control+z"] * 3)
    path.write_text(text.replace(",", comma), encoding, newline="\r\n")
    page.set_input_files("#file", path)
    expect(page.locator("#reviewed")).to_have_text("3")
    assert download(page, "again").read_text() == text


@pytest.mark.parametrize("change", ["shorter", "other stages"])
def test_the_table_of_another_night_is_not_loaded(page, change):
    header, *rows = download(page).read_text().splitlines()
    others = [f"{30 * n},30,{'N1' if n else 'R'},{'model' if n else 'reviewer'}" for n in range(81)]
    Path("other.csv").write_text(
        "\n".join([header, *(rows[:-1] if change == "shorter" else others)])
    )
    page.set_input_files("#file", "other.csv")
    expect(page.locator("#message")).to_contain_text("other.csv was not loaded")
    assert shown(page, "reviewed") == ["0"]


@pytest.mark.parametrize(("keys", "gain"), [([], 1), (["ArrowUp"] * 2, 2)])
def test_a_75_microvolt_wave_is_drawn_at_its_true_height_and_time(cli, opened, keys, gain):
    seconds = np.arange(12000) / 100
    burst = (seconds >= 42) & (seconds < 43)
    wave = -37.5 * np.sin(2 * np.pi * 5 * (seconds - 42)) * burst
    write_edf("wave.edf", {"EEG Fpz-Cz": wave + noise(120) * (seconds > 75) + noise(120) / 100})
    network = models.SleepStager(n_chans=1, sfreq=100, n_times=3000)
    network.save_pretrained("model", channels=["EEG Fpz-Cz"])
    cli("score", "wave.edf", "--model", "model", "--review", "--out", ".")
    page = opened("wave-review.html")
    press(page, "ArrowRight", *keys)
    pixels = imread(io.BytesIO(page.locator("#traces").screenshot()))[TOP:, LEFT + 2 : -RIGHT - 2]
    red, blue = pixels[..., 0], pixels[..., 2]
    guides = np.flatnonzero((red - blue)[:, 10] > 0.1)
    assert np.ptp(guides) == pytest.approx(75 * gain * 260 / 250, abs=2)
    rows, columns = np.nonzero(red < 0.6)
    assert [rows.min(), rows.max()] == pytest.approx([guides.min(), guides.max()], abs=3 * gain)
    times = (columns + 2) * 30 / (pixels.shape[1] + 4)
    far = np.abs(rows - guides.mean()) > np.ptp(guides) / 4
    assert [times[far].min(), times[far].max()] == pytest.approx([12.02, 12.98], abs=0.04)
    assert rows[far][times[far].argmin()] < guides.mean()  # It starts negative, which is up.


def test_the_page_follows_the_models_stages_and_epoch_length_and_keeps_labels_as_text(cli, opened):
    label = "</script><b>x"
    network = models.SleepStager(n_chans=1, n_outputs=3, sfreq=100, input_window_seconds=10)
    steps = {"sfreq": 100, "epoch_seconds": 10}
    network.save_pretrained("model", channels=[label], preprocessing=steps)
    write_edf("a&<i>.edf", {label: noise(120)})
    cli("score", "a&<i>.edf", "--model", "model", "--review", "--out", ".")
    page = opened("a&<i>-review.html")
    assert page.text_content("h1") == "a&<i>"
    press(page, "2", "r")
    rows = [list(row.values()) for row in read_csv(download(page))]
    assert rows[:2] == [["0", "10", "NREM", "reviewer"], ["10", "10", "R", "reviewer"]]


def test_a_real_night_is_scored_corrected_and_learnt_from(cli, real, published_weights, opened):
    night, expert = real / "nights/ucddb022-PSG.edf", real / "nights/ucddb022-Hypnogram.edf"
    model = "robustsleepnet-no-mass"
    cli("score", night, "--hypnogram", expert, "--model", model, "--review", "--out", ".")
    page = opened("ucddb022-PSG-review.html")
    for _ in range(144):  # the least confident fifth
        press(page, "u")
        press(page, KEYS[page.text_content("#expert")])
    reviewed, scored = read_csv(download(page, "cohort")), read_csv("ucddb022-PSG.csv")
    known = [n for n, row in enumerate(scored) if row["expert"] != "?"]
    before, after = (
        cohen_kappa_score([scored[n]["expert"] for n in known], [rows[n]["stage"] for n in known])
        for rows in (scored, reviewed)
    )
    assert after > before
    corrected = [n for n, row in enumerate(reviewed) if row["source"] == "reviewer"]
    assert [reviewed[n]["stage"] for n in corrected] == [scored[n]["expert"] for n in corrected]

    for path in (night, *real.glob("nights/ucddb018-*")):
        Path("cohort", path.name).symlink_to(path)
    split = ["data.split.val=[]", "data.split.test=[ucddb018]", "trainer.max_epochs=1"]
    result = cli(
        "train", "data=folder", "data.root=cohort", f"init={model}", *split, "hydra.run.dir=run"
    )
    assert "Only the reviewer's 144 epochs count as labels" in result.out + result.err
    metrics = read_json("run/metrics.json")
    labels = sum(row["source"] == "reviewer" and row["stage"] != "?" for row in reviewed)
    assert metrics["train"]["n_epochs"] == labels and metrics["test"]["kappa"] > 0.7
