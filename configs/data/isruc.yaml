# ISRUC-Sleep, unpacked into the folders subgroupI, subgroupII and subgroupIII.
defaults:
  - cohort
  - _self_

name: isruc
about:
  title: ISRUC
  cite: Khalighi et al. 2016
  licence: no licence found
  page: https://sleeptight.isr.uc.pt
  nights: 126
  people: 118
# Subgroup II has a folder for each of a person's two nights.
recordings: '(?P<night>(?P<id>(?P<subgroup>subgroupI{1,3})/\d+)(?:/\d+)?)/(?P<file>\d+)\.rec'
hypnograms: ['{night}/{file}_{scorer}.txt']
subject: '{id}'
scorers: ['1', '2']
scorer: '1'
stage_map: 0=W,1=N1,2=N2,3=N3,5=R
labels: {X1: EMG chin, '24': EMG chin}
