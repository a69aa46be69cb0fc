"""The Trainers of a run: their devices, ranks, callbacks and checkpoints."""
