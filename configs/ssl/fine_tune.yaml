# The model's supervised recipe, starting from the weights of an exported encoder.
defaults:
  - override /model: embedder

name: fine_tune
encoder: null  # RUN/model
