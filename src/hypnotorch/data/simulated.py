"""Saved runs and users' configs name this path as a `_target_`."""

from hypnotorch.data.sources.simulated import Simulated as Simulated
