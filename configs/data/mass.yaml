# The Montreal Archive of Sleep Studies. Scorings in epochs of 20 s are put on the run's epochs.
defaults:
  - cohort
  - _self_

name: mass
about:
  title: MASS
  cite: O'Reilly et al. 2014
  licence: needs ethics approval
  page: https://borealisdata.ca/dataverse/MASS
  nights: 200
  people: 200
recordings: '(?P<night>01-0(?P<subset>[1-5])-\d{4}) PSG\.edf'
hypnograms: ['{night} Base.edf', '{night} Annotations.edf']
own_epochs: true
