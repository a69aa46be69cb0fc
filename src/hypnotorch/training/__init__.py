"""A config in, phases run, artefacts out."""
