"""Scorers' files in, their agreement and their consensus out. Nothing here imports torch."""
