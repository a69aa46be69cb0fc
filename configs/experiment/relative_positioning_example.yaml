# @package _global_
# The setting of braindecode's example: one night each to train, validate and test.
defaults:
  - override /data: sleep_edf_78
  - override /ssl: relative_positioning

data:
  subjects: [0, 1, 2]
  nights: [1]
  channels: [EEG Fpz-Cz, EEG Pz-Oz]
  wake_margin_minutes: 30
  split: {val: [1], test: [2]}
ssl:
  samples_per_recording: 250
  batch_size: 128
  optimizer: {lr: 5.0e-3}
  max_epochs: 25
published: {pretext_accuracy: 0.64, balanced_accuracy: 0.56}
