# @package _global_
# One fold of fine-tuning. Sweep 'data.split.fold=range(10)' for the whole figure.
defaults:
  - override /data: sleep_edf_78
  - override /model: robustsleepnet

init: robustsleepnet-no-sleep-edf
data:
  channels: [EEG Fpz-Cz, EEG Pz-Oz, EOG horizontal]
  wake_margin_minutes: 30
  split: {folds: 10}
