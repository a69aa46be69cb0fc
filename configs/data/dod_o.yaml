# Dreem Open Dataset: people with sleep apnoea, with the consensus of five scorers.
defaults:
  - cohort
  - _self_

name: dod_o
about:
  title: DOD-O
  cite: Guillot et al. 2020
  licence: MIT
  page: https://zenodo.org/records/15900394
  nights: 55
  people: 55
  gigabytes: 36.2
  is_distinctive: false
# The night 5d8e93a5 has no consensus, and dodh/ is the other dataset.
recordings: '(?<!dodh/)(?!5d8e93a5)(?P<night>[0-9a-f-]{36})\.h5'
