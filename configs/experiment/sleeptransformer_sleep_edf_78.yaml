# @package _global_
# One fold of Phan et al. (2022). Sweep 'data.split.fold=range(10)' for the whole figure.
defaults:
  - override /data: sleep_edf_78
  - override /model: sleeptransformer

data:
  channels: [EEG Fpz-Cz]
  wake_margin_minutes: 30
  split:
    folds: 10
    val: 0.1
published: {accuracy: 0.814, macro_f1: 0.743, kappa: 0.743}  # without pre-training, as others quote it
