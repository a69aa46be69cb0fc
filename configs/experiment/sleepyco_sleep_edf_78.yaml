# @package _global_
# One fold of Lee et al. (2024). Sweep 'data.split.fold=range(10)' for the whole figure.
defaults:
  - override /data: sleep_edf_78
  - override /model: sleepyco

data:
  channels: [EEG Fpz-Cz]
  wake_margin_minutes: 30
  split:
    folds: 10
    val: 0.1
published: {accuracy: 0.846, macro_f1: 0.790, kappa: 0.787}
