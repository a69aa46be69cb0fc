"""The colours and labels that all pages share. It needs no Matplotlib."""

from hypnotorch.hypnogram import DAY_SECONDS, StageSet, StartTime, W

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
STAGE_COLOURS = ("#E69F00", "#56B4E9", "#0072B2", "#2B2B5E", "#D55E00")
INK, MUTED = "#22262E", "#8A919E"


def stage_colours(stage_set: StageSet) -> list[str]:
    """Return the colour of each stage. A merged one has that of a stage that it holds."""
    colours = {stage_set.of_five[stage]: STAGE_COLOURS[stage] for stage in (0, 4, 3, 1, 2)}
    return [colours[code] for code in range(len(stage_set))]


def stage_order(stage_set: StageSet) -> list[int]:
    """Return the codes from the bottom of a hypnogram up: deep sleep first, then R, then wake."""
    upper = [W] if stage_set.rem is None else [stage_set.rem, W]
    return [code for code in reversed(range(len(stage_set))) if code not in upper] + upper


def format_clock(seconds: float, start: StartTime | None) -> str:
    """Return the clock time, or without one the time since the recording began."""
    minutes = round((seconds + start.seconds if start else seconds) // 60)
    return f"{minutes // 60 % 24 if start else minutes // 60:02}:{minutes % 60:02}"


def format_period(begin: float, end: float, start: StartTime | None, *, with_days: bool) -> str:
    """Return two times as a phrase. In a recording of several days, each needs its day."""

    def moment(seconds: float) -> str:
        day = f"day {int((start.seconds + seconds) // DAY_SECONDS) + 1}, " if start else ""
        return (day if with_days else "") + format_clock(seconds, start)

    return f"{moment(begin)} to {moment(end)}"
