"""Choosing the channels of a night: their kinds, references, bad leads and stand-ins."""
