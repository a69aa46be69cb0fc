# Are two windows near in time, or far apart? Then the linear probe.
defaults:
  - none
  - _self_
  - override /model@_global_.model: embedder

name: relative_positioning
_target_: hypnotorch.RelativePositioningModule
sampling: pairs
