# The Sleep Heart Health Study, both visits.
defaults:
  - cohort
  - _self_

name: shhs
about:
  title: SHHS
  cite: Quan et al. 1997 and Zhang et al. 2018
  licence: NSRR's data use agreement
  page: https://sleepdata.org/datasets/shhs
  nights: 8444
  people: 5797
  checked: a real scoring of another cohort in NSRR's older form
recordings: 'polysomnography/edfs/(?P<visit>shhs[12])/(?P<night>shhs[12]-(?P<id>\d+))\.edf'
hypnograms: ['polysomnography/annotations-events-nsrr/{visit}/{night}-nsrr.xml']
subject: 'shhs-{id}'
labels: {EEG: C4-A1, EEG(sec): C3-A2, EEG sec: C3-A2, EEG2: C3-A2, EEG 2: C3-A2}
