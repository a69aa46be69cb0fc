"""Saved runs and users' configs name this path as a `_target_`."""

from hypnotorch.data.sources.sleep_edf import SleepEdf as SleepEdf
