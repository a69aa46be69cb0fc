"""Recordings in; hypnograms in and out."""
