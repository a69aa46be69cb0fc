"""Whole-night inference, metrics, and pooling of runs."""
