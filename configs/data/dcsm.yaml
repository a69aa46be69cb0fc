# The Danish Center for Sleep Medicine: patients, recorded for about 19 hours.
defaults:
  - cohort
  - _self_

name: dcsm
about:
  title: DCSM
  cite: Perslev et al. 2021
  licence: no licence stated
  page: https://erda.ku.dk/public/archives/db553715ecbe1f3ac66c1dc569826eef/dcsm_dataset.zip
  nights: 255
  people: 255
  checked: its list of files
recordings: '(?P<night>tp[0-9a-f_]{36})/psg\.h5'
hypnograms: ['{night}/hypnogram.ids']
