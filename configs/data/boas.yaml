# The Bitbrain Open Access Sleep dataset, as its PSG recorded it.
defaults:
  - cohort
  - _self_

name: boas
about:
  title: BOAS
  cite: López-Larraz et al. 2025
  licence: CC0
  page: https://openneuro.org/datasets/ds005555
  nights: 128
  people: 100
  gigabytes: 35.9
  epochs: [19137, 4462, 72181, 5225, 18754]
  checked: its list of files, its participants, and five nights' scorings and channel tables
recordings: '(?P<id>(?P<night>sub-\d+))/eeg/(?P=id)_task-Sleep_acq-psg_eeg\.edf'
hypnograms: ['{id}/eeg/{id}_task-Sleep_acq-psg_events.tsv']
participants: {file: participants.tsv, column: participant_id}
subject: 'pid-{pid}'
stage_column: stage_hum
stage_map: 0=W,1=N1,2=N2,3=N3,4=R,8=?
labels: {PSG_F3: F3-M1, PSG_F4: F4-M1, PSG_C3: C3-M1, PSG_C4: C4-M1, PSG_O1: O1-M1, PSG_O2: O2-M1}
mirror: https://s3.amazonaws.com/openneuro.org/ds005555/
repository: https://github.com/OpenNeuroDatasets/ds005555
version: 1.1.0
