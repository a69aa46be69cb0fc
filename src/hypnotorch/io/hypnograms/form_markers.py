"""Two lists of markers with notations of their own: Luna's .annot and BrainVision's .vmrk."""

import re
from pathlib import Path

from hypnotorch.hypnogram import DAY_SECONDS
from hypnotorch.io import tables
from hypnotorch.io.hypnograms.clock import time_of_day
from hypnotorch.io.hypnograms.table import FileContents, Table
from hypnotorch.io.tables import Row, parse_number

_EPOCH = re.compile(r"e:(\d{1,9})(?::(\d{1,3}(?:\.\d+)?))?(?::[\d.]+)?", re.IGNORECASE)
_STAGE_CLASS = re.compile(r"(?:sleep)?_?stages?", re.IGNORECASE)  # whose instance is the stage
_LUNA_HEADER = "class instance channel start stop"


def is_luna(rows: list[Row], path: Path) -> bool:
    """Whether these rows are Luna's annotations."""
    cells = [cell.lower() for row in rows[:50] for cell in " ".join(row[:6]).split()]
    return (
        path.suffix.lower() == ".annot"
        or _LUNA_HEADER in " ".join(cells)
        or any(map(_EPOCH.fullmatch, cells))
    )


def read_luna(rows: list[Row], epoch_seconds: float) -> FileContents:
    """Read rows of class, instance, channel, start and stop, of which a file may have fewer."""
    found = []
    for row in rows:
        cells = list(filter(None, row)) if len(row) > 1 else row[0].split()
        if len(cells) < 3 or cells[0].lower() == "class":
            continue
        start, stop = cells[-2:] if len(cells) < 5 else row[3:5] if len(row) > 4 else cells[3:5]
        label = cells[0]
        if len(cells) > 3 and cells[1] != "." and _STAGE_CLASS.fullmatch(label):
            label = cells[1]
        found.append([label, *_luna_times(start, stop, epoch_seconds)])
    header = ["class", "start", "stop", "duration (s)"]
    return FileContents("Luna annotations", [Table.of_rows(header, found)])


def _luna_times(start: str, stop: str, length: float) -> Row:
    """Return the start, stop and duration in the notations that any table may use."""
    if first := _EPOCH.fullmatch(start):
        length = float(first[2] or length)
        last = _EPOCH.fullmatch(stop) or first
        return [str((int(first[1]) - 1) * length), str(int(last[1]) * length), ""]
    if stop.startswith("+") and parse_number(stop) is not None:
        return [_luna_time(start), "", stop]
    return [_luna_time(start), _luna_time(stop), ""]


def _luna_time(cell: str) -> str:
    """0+00:10:00 is a time into the recording, and d2-01:00:00 a clock time on its second day."""
    days, plus, time = cell.partition("+")
    if plus and days.isdecimal() and (seconds := time_of_day(time)) is not None:
        return str(float(days) * DAY_SECONDS + seconds)
    return re.sub(r"^.\d+[- ]", "", cell) if cell.startswith(("d", "D")) else cell


def is_brainvision(text: str) -> bool:
    """Whether this is a BrainVision marker file."""
    return bool(re.search(r"brain ?vision.*marker file", text[:300], re.IGNORECASE))


def read_brainvision(text: str, path: Path) -> FileContents:
    """Read lines like "Mk2=SleepStage,W,1,3000,0", and the rate in the .vhdr file beside them."""
    rows = []
    for line in re.findall(r"(?im)^[ \t]*mk\d+ *=(.*)", text.replace("\r", "\n")):
        kind, label, position, size = [cell.strip() for cell in f"{line},,,".split(",")[:4]]
        if kind.lower() in ("stimulus", "response"):  # whose numbers are no stage codes
            label = f"{kind}/{label}"
        rows.append([label or kind, position, size])
    table = Table.of_rows(["description", "position (samples)", "duration (samples)"], rows)
    contents = FileContents("BrainVision markers", [table])
    header = path.with_suffix(".vhdr")
    if header.is_file():
        stated = re.search(rb"(?i)samplinginterval *= *([\d.]+)", tables.read_bytes(header))
        if stated and (microseconds := parse_number(stated[1].decode())):
            contents.state("sampling rate", str(1e6 / microseconds))
    return contents
