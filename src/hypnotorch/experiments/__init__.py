"""A config in, a run folder out. Begin at `commands.py`."""
