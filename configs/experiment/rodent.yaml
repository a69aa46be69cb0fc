# @package _global_
# A folder of mice or rats, given as data.root. No real animal's signal has been tried.
defaults:
  - override /data: folder
  - override /model: rodent

data:
  epoch_seconds: 4
  stages: 3
  species: rodent
