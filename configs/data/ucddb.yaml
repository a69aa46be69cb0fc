# St Vincent's University Hospital and University College Dublin: suspected sleep apnoea.
defaults:
  - cohort
  - _self_

name: ucddb
about:
  title: UCDDB
  cite: Goldberger et al. 2000
  licence: ODC-By 1.0
  page: https://physionet.org/content/ucddb/1.0.0/
  nights: 25
  people: 25
  epochs: [4707, 3403, 6985, 2663, 3016]
  checked: 23 real scorings
recordings: '(?P<night>ucddb\d+)\.rec'
hypnograms: ['{night}_stage.txt']
stage_map: 0=W,1=R,2=N1,3=N2,4=N3,5=N3,6=?,7=?,8=?
labels: {Lefteye: E1, RightEye: E2}
mirror:
  - https://physionet-open.s3.amazonaws.com/ucddb/1.0.0/
  - https://physionet.org/files/ucddb/1.0.0/
