"""Phases run on devices: the loop, checkpoints and ranks. Nothing here knows Hydra."""
