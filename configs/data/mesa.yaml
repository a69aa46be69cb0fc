# The Multi-Ethnic Study of Atherosclerosis.
defaults:
  - cohort
  - _self_

name: mesa
about:
  title: MESA
  cite: Chen et al. 2015 and Zhang et al. 2018
  licence: NSRR's data use agreement
  page: https://sleepdata.org/datasets/mesa
  nights: 2056
  people: 2056
  checked: a real scoring of another cohort in NSRR's older form
recordings: 'polysomnography/edfs/(?P<night>mesa-sleep-(?P<id>\d+))\.edf'
hypnograms: ['polysomnography/annotations-events-nsrr/{night}-nsrr.xml']
subject: 'mesa-{id}'
left_out: [mesa-sleep-1738, mesa-sleep-6476]
labels: {EEG1: Fz-Cz, EEG2: Cz-Oz, EEG3: C4-M1}
