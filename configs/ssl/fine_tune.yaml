# The supervised recipe of ssl.encoder, starting from its weights.
defaults:
  - none
  - _self_
  - override /model@_global_.model: embedder

name: fine_tune
