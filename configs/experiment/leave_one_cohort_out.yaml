# @package _global_
# With -m, a run for each of data.names, which is tested on that cohort and trained on the others.
defaults:
  - override /data: cohorts

hydra:
  sweeper:
    params:
      data.split.test: ${each_of:${data.names}}
