# The Cleveland Family Study. A family counts as one subject, so that none is split.
defaults:
  - cohort
  - _self_

name: cfs
about:
  title: CFS
  cite: Redline et al. 1995 and Zhang et al. 2018
  licence: NSRR's data use agreement, non-commercial
  page: https://sleepdata.org/datasets/cfs
  nights: 730
  checked: a real scoring of another cohort in NSRR's older form
recordings: 'polysomnography/edfs/(?P<night>cfs-visit5-(?P<id>\d+))\.edf'
hypnograms: ['polysomnography/annotations-events-nsrr/{night}-nsrr.xml']
subject: 'family-{familyi}'
participants: {file: 'datasets/cfs-visit5-dataset-*.csv', column: nsrrid}
