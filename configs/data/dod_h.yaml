# Dreem Open Dataset: healthy sleepers, with the consensus of five scorers.
defaults:
  - cohort
  - _self_

name: dod_h
about:
  title: DOD-H
  cite: Guillot et al. 2020
  licence: MIT
  page: https://zenodo.org/records/15900394
  nights: 25
  people: 25
  gigabytes: 21.9
  is_distinctive: false
# dodo/ is the other dataset.
recordings: '(?<!dodo/)(?P<night>[0-9a-f-]{36})\.h5'
