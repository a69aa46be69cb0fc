# The CAP Sleep Database: healthy sleepers and seven disorders.
defaults:
  - cohort
  - _self_

name: cap
about:
  title: CAP
  cite: Terzano et al. 2001 and Goldberger et al. 2000
  licence: ODC-By 1.0
  page: https://physionet.org/content/capslpdb/1.0.0/
  nights: 108
  people: 108
  checked: five real scorings
  is_distinctive: false
recordings: '(?P<night>(?P<diagnosis>n|brux|ins|narco|nfle|plm|rbd|sdb)\d+)\.edf'
hypnograms: ['{night}.txt']
stage_map: 1S3=N3  # a typing error in n12
mirror:
  - https://physionet-open.s3.amazonaws.com/capslpdb/1.0.0/
  - https://physionet.org/files/capslpdb/1.0.0/
