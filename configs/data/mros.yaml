# The MrOS Sleep Study of older men, both visits.
defaults:
  - cohort
  - _self_

name: mros
about:
  title: MrOS
  cite: Blackwell et al. 2011 and Zhang et al. 2018
  licence: NSRR's data use agreement
  page: https://sleepdata.org/datasets/mros
  nights: 3933
  checked: a real scoring of another cohort in NSRR's older form
recordings: 'polysomnography/edfs/(?P<visit>visit[12])/(?P<night>mros-visit[12]-(?P<id>\w+))\.edf'
hypnograms: ['polysomnography/annotations-events-nsrr/{visit}/{night}-nsrr.xml']
subject: 'mros-{id}'
left_out:
  - mros-visit1-aa2033
  - mros-visit1-aa3905
  - mros-visit1-aa4225
  - mros-visit1-aa4398
  - mros-visit1-aa4928
  - mros-visit1-aa5622
  - mros-visit1-aa5660
  - mros-visit1-aa5781
