# @package _global_
# One fold of Supratak et al. (2017). Sweep 'data.split.fold=range(20)' for the whole figure.
defaults:
  - override /data: sleep_edf_20
  - override /model: deepsleepnet

data:
  channels: [EEG Fpz-Cz]
  wake_margin_minutes: 30
  split:
    folds: 20
    val: []  # The paper trains for a fixed time on all 19 other subjects.
model:  # as in the paper
  preprocessing: {normalize: null}
  pretrain: {reestimate_norms: false}
  train: {reestimate_norms: false}
published: {accuracy: 0.820, macro_f1: 0.769, kappa: 0.76}
