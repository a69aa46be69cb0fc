"""`hypnotorch cohorts`: the public cohorts, how to get each, and what is on disk."""

import argparse
import json
from typing import Any

from hypnotorch.data.named import described_cohorts
from hypnotorch.data.sources import sleep_edf
from hypnotorch.data.sources.cohort import About
from hypnotorch.io.recordings import walk
from hypnotorch.terminal import print_table

_SLEEP_EDF = {
    "sleep_edf_20": (39, 20, 1.9, "SC4[01]"),
    "sleep_edf_78": (153, 78, 7.7, "SC4"),
    "sleep_edf_telemetry": (44, 22, 1.1, "ST7"),
    "sleep_edf_100": (197, 100, 8.8, "S[CT]"),
}


def run(command: str, arguments: list[str]) -> int:
    """List the cohorts."""
    parser = argparse.ArgumentParser(
        f"hypnotorch {command}", description="List the cohorts that data=NAME knows."
    )
    parser.add_argument("--json", action="store_true", help="print a record for each cohort")
    as_json = parser.parse_args(arguments).json
    records = [_of_sleep_edf(name, *facts) for name, facts in _SLEEP_EDF.items()] + [
        _record(name, cohort.about, bool(cohort.mirror), len(cohort.on_disk()))
        for name, cohort in described_cohorts().items()
    ]
    if as_json:
        print(json.dumps(records, indent=2))
        return 0
    numbers = ("nights", "people", "gigabytes", "on_disk")
    print_table(
        ["Name", "Nights", "People", "GB", "On disk", "Access"],
        [
            [r["name"], *("–" if r[key] is None else f"{r[key]:,}" for key in numbers), r["access"]]
            for r in records
        ],
    )
    for record in records:
        print("{name}: {licence}. From {page}. Checked against {checked}.".format_map(record))
    print("\nAll other facts come from documents, and no real download has been tried.")
    return 0


def _record(name: str, about: About, downloads: bool, on_disk: int) -> dict[str, Any]:
    facts = about.model_dump(exclude={"is_distinctive"})
    return {
        "name": name,
        **facts,
        "access": "download" if downloads else "your copy",
        "on_disk": on_disk,
    }


def _of_sleep_edf(name: str, nights: int, people: int, size: float, start: str) -> dict[str, Any]:
    about = About(
        title="Sleep-EDF",
        cite=sleep_edf.CITE,
        licence=sleep_edf.LICENCE,
        page="https://physionet.org/content/sleep-edfx/1.0.0/",
        nights=nights,
        people=people,
        gigabytes=size,
        checked="its list of files, real scorings and parts of one recording",
    )
    on_disk = sum(path.match(f"{start}*-PSG.edf") for path in walk(sleep_edf.DEFAULT_ROOT))
    return _record(name, about, True, on_disk)
