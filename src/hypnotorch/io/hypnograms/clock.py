"""Clock times and dates in tables."""

import datetime
import re
from collections.abc import Sequence

from hypnotorch.hypnogram import DAY_SECONDS, Start

_DATE = r"\d{1,4}[-./ ](?:\d{1,2}|[a-z]{3,9})[-./ ]\d{1,4}"
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE}|[a-z]{{3,9}}\.? \d{{1,2}},? \d{{4}}),?[ t]+)?"
    r"(?P<hour>\d{1,3})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"|\.(?P<dotted>\d\d)\.(?P<rest>\d\d(?:[.,]\d{1,6})?))"
    r"\s*(?P<half>[ap])?(?:\.?m\.?)?\s*(?:z|utc|(?P<zone>[+-]\d\d:?\d\d))?",
    re.IGNORECASE,
)


def time_of_day(text: str) -> float | None:
    """Return the seconds since midnight in a time, with or without a date before it."""
    match = _STAMP.fullmatch(text)
    if not match:
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or match["dotted"])
    second = float((match["second"] or match["rest"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    return hour * 3600 + minute * 60 + second if minute < 60 and second < 61 else None


def _zone(stamp: str) -> int:
    zone = match["zone"] if (match := _STAMP.fullmatch(stamp)) else None
    return int(zone[0] + "1") * (int(zone[1:3]) * 3600 + int(zone[-2:]) * 60) if zone else 0


def with_midnight(text: str) -> str:
    """Spreadsheets leave the time off a date when it is 00:00:00."""
    is_date = re.fullmatch(_DATE, text, re.IGNORECASE) and time_of_day(text) is None
    return f"{text} 00:00:00" if is_date else text


def _dates(texts: Sequence[str], order: str) -> list[datetime.date] | None:
    parsed = {}
    for text in set(texts):
        parts = re.findall(r"\d+", text)[:3]
        if len(parts) < 3 or (len(parts[0]) == 4) != (order == "ymd"):
            return None
        fields = dict(zip(order, map(int, parts), strict=True))
        year = fields["y"] + (0 if fields["y"] > 99 else 1900 if fields["y"] >= 85 else 2000)
        try:
            parsed[text] = datetime.date(year, fields["m"], fields["d"])
        except (ValueError, OverflowError):
            return None
    return [parsed[text] for text in texts]


def to_onsets(stamps: Sequence[str], dates: Sequence[str] | None) -> tuple[list[float], Start]:
    """Return valid `stamps` as seconds since the earliest, and when that one is.

    Day-first or month-first is decided by which keeps the night together. Without usable
    dates, a time is taken to lie within twelve hours of the row before it.
    """
    times = [time_of_day(stamp) or 0.0 for stamp in stamps]
    zones = [_zone(stamp) for stamp in stamps]  # The clocks may go forward during the night.
    times = [time - zone + zones[0] for time, zone in zip(times, zones, strict=True)]
    inline = [(match["date"] or "") if (match := _STAMP.fullmatch(s)) else "" for s in stamps]
    texts = inline if all(inline) or not dates else dates
    readings = [found for order in ("ymd", "dmy", "mdy") if (found := _dates(texts, order))]
    spans = [(max(reading) - min(reading)).days for reading in readings]
    days = min(spans, default=0)
    best = [r for r, span in zip(readings, spans, strict=True) if span == days]
    if days:
        first_day = min(best[0])
        times = [
            t + (d - first_day).days * DAY_SECONDS for t, d in zip(times, best[0], strict=True)
        ]
    else:  # One date throughout may be the evening's, kept past midnight.
        for index in range(1, len(times)):
            times[index] -= round((times[index] - times[index - 1]) / DAY_SECONDS) * DAY_SECONDS
    earliest = min(times)
    certain = len({min(reading) for reading in best}) == 1 and earliest >= 0
    start = Start(earliest % DAY_SECONDS, min(best[0]) if certain else None)
    return [round(time - earliest, 6) for time in times], start
