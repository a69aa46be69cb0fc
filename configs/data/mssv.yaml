# Mouse Sleep Staging Validation: mice from five labs. Use it with model=rodent.
defaults:
  - cohort
  - _self_

name: mssv
about:
  title: MSSV
  cite: Rose et al. 2025
  licence: CC0
  page: https://openneuro.org/datasets/ds006366
  nights: 148
  people: 92
  gigabytes: 6.5
  checked: its list of files, its participants, and real scorings and channel tables
  is_distinctive: false
recordings: '(?P<id>sub-\d+)/eeg/(?P<night>(?P=id)_task-sleep_run-\d+)_eeg\.edf'
hypnograms: ['{id}/eeg/{night}_events.tsv']
participants: {file: participants.tsv, column: participant_id}
subject: '{id}'
stage_map: 1=W,2=NREM,3=R,4=?
mirror: https://s3.amazonaws.com/openneuro.org/ds006366/
repository: https://github.com/OpenNeuroDatasets/ds006366
version: 1.0.1
epoch_seconds: 4
stages: 3
species: rodent
