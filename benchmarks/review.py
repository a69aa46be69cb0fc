"""The size and speed of the review page, for eight hours of four channels."""

import contextlib
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import edfio
from common import HYPNOTORCH, run
from playwright.sync_api import sync_playwright
from scipy.signal import resample_poly

from hypnotorch.data.sources.simulator import simulate_night

# Reading a pixel makes the browser finish drawing.
TURN = """() => {
  const began = performance.now();
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowRight", bubbles: true }));
  for (const canvas of document.querySelectorAll("canvas")) {
    canvas.getContext("2d").getImageData(0, 0, 1, 1);
  }
  return performance.now() - began;
}"""


def write_page() -> Path:
    night = simulate_night(960, 0, 0, 1)
    traces = {"C4-M1": night.brain[0], "O2-M1": night.brain[1], "E1-M2": night.eog}
    traces["EMG Chin"] = night.brain[0][::-1]
    signals = [
        edfio.EdfSignal(resample_poly(trace, 64, 25), 256, label=label, physical_dimension="uV")
        for label, trace in traces.items()
    ]
    edfio.Edf(signals).write("night.edf")
    run(HYPNOTORCH, "score", "night.edf", "--review", "--out", ".")
    return Path("night-review.html").resolve()


def measure(path: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        openings = []
        for _ in range(5):
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            began = time.perf_counter()
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-ready]")
            openings.append(time.perf_counter() - began)
        turns = [page.evaluate(TURN) for _ in range(100)]
        assert page.text_content("#epoch") == "101" and page.locator(".samples").count() == 4
    print(f"size: {path.stat().st_size / 1e6:.1f} MB (target: under 40)")
    print(f"opens in: {statistics.median(openings):.2f} s (target: 3)")
    print(f"an epoch turns in: {statistics.median(turns):.0f} ms (target: 50)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        measure(write_page())
