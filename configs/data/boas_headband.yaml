# The same nights as its headband recorded them, with the stages that people gave the PSG.
defaults:
  - boas
  - _self_

name: boas_headband
recordings: '(?P<id>(?P<night>sub-\d+))/eeg/(?P=id)_task-Sleep_acq-headband_eeg\.edf'
