# @package _global_
# One fold of Phan et al. (2019), in the protocol of the other overlays. Sweep 'data.split.fold=range(10)' for the whole figure.
defaults:
  - override /data: sleep_edf_78
  - override /model: seqsleepnet

data:
  channels: [EEG Fpz-Cz]
  wake_margin_minutes: 30
  split:
    folds: 10
    val: 0.1
