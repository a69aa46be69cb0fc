# @package _global_
# With -m, five folds of the study of Banville et al. (2020): how much do a few labels buy?
defaults:
  - override /data: sleep_edf_20
  - override /model: embedder

data:
  split:
    folds: 5

hydra:
  sweeper:
    params:
      data.split.fold: range(${data.split.folds})
