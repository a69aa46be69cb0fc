# @package _global_
# A small network on a few simulated nights: offline, and done in a minute.
defaults:
  - override /data: simulated
  - override /model: chambon

data:
  n_subjects: 6
trainer:
  max_epochs: 10
