# Which of these is another view of the same epoch? Then the linear probe.
defaults:
  - _self_
  - override /model@_global_.model: embedder

_target_: hypnotorch.SimClrModule
sampling: epochs
views: 2  # of each epoch
temperature: 0.1  # what the cosine similarities are divided by
projection_size: 128  # the width of the head
augmentations:  # for z-scored epochs
  - {_target_: hypnotorch.data.augmentations.TimeShift, probability: 1.0, seconds: 15}
  - {_target_: hypnotorch.data.augmentations.Gain}
  - {_target_: hypnotorch.data.augmentations.SignFlip}
  - {_target_: hypnotorch.data.augmentations.Mask, share: 0.25}
  - {_target_: hypnotorch.data.augmentations.Noise}
  - {_target_: hypnotorch.data.augmentations.BandStop}
