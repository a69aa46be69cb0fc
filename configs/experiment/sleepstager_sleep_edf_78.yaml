# @package _global_
defaults:
  - override /data: sleep_edf_78
  - override /model: sleepstager

data:
  channels: [EEG Fpz-Cz, EEG Pz-Oz, EOG horizontal]
  wake_margin_minutes: 30
  split: {val: 0.2, test: 0.2}
published: {kappa: 0.72, balanced_accuracy: 0.78, loss: 0.56}
