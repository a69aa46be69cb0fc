# Haaglanden Medisch Centrum: patients of a sleep clinic.
defaults:
  - cohort
  - _self_

name: hmc
about:
  title: HMC
  cite: Alvarez-Estevez and Rijsman 2021 and Goldberger et al. 2000
  licence: CC BY 4.0
  page: https://physionet.org/content/hmc-sleep-staging/1.1/
  nights: 151
  people: 151
  checked: one night's real scoring, as EDF+ and as text
recordings: 'recordings/(?P<night>SN\d+)\.edf'
hypnograms: ['recordings/{night}_sleepscoring.edf', 'recordings/{night}_sleepscoring.txt']
mirror:
  - https://physionet-open.s3.amazonaws.com/hmc-sleep-staging/1.1/
  - https://physionet.org/files/hmc-sleep-staging/1.1/
