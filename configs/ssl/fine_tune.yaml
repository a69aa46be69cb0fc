# The model's supervised recipe, starting from the weights of ssl.encoder.
defaults:
  - none
  - _self_
  - override /model@_global_.model: embedder

name: fine_tune
