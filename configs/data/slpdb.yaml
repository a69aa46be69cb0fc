# The MIT-BIH Polysomnographic Database, with one EEG lead a night. It needs the wfdb extra.
defaults:
  - cohort
  - _self_

name: slpdb
about:
  title: SLPDB
  cite: Ichimaru and Moody 1999 and Goldberger et al. 2000
  licence: ODC-By 1.0
  page: https://physionet.org/content/slpdb/1.0.0/
  nights: 18
  people: 16
  epochs: [3115, 1815, 3887, 664, 700]
  checked: all real headers, and the text of five scorings
recordings: '(?P<night>(?P<id>slp\d+)[abx]?)\.hea'
hypnograms: ['{night}.st']
companions: ['{night}.dat']
subject: '{id}'
mirror:
  - https://physionet-open.s3.amazonaws.com/slpdb/1.0.0/
  - https://physionet.org/files/slpdb/1.0.0/
