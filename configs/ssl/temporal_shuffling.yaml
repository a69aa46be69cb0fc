# Does a window lie between two near ones, or far from both? Then the linear probe.
defaults:
  - none
  - _self_
  - override /model@_global_.model: embedder

name: temporal_shuffling
_target_: hypnotorch.TemporalShufflingModule
sampling: triples
