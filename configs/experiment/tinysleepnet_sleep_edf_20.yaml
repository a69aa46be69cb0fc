# @package _global_
# One fold of Supratak and Guo (2020). Sweep 'data.split.fold=range(20)' for the whole figure.
defaults:
  - override /data: sleep_edf_20
  - override /model: tinysleepnet

data:
  channels: [EEG Fpz-Cz]
  wake_margin_minutes: 30  # The authors' cropping keeps more wake: 44,220 epochs in all.
  split:
    folds: 20
    val: 0.1
published: {accuracy: 0.854, macro_f1: 0.805, kappa: 0.80}
