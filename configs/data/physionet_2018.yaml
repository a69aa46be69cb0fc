# The training set of the PhysioNet Challenge 2018. It needs the wfdb extra.
defaults:
  - cohort
  - _self_

name: physionet_2018
about:
  title: PhysioNet 2018
  cite: Ghassemi et al. 2018 and Goldberger et al. 2000
  licence: ODC-By 1.0
  page: https://physionet.org/content/challenge-2018/1.0.0/
  nights: 994
  people: 994
  checked: its list of files
recordings: 'training/(?P<night>tr\d+-\d+)/(?P=night)\.hea'
hypnograms: ['training/{night}/{night}.arousal', 'training/{night}/{night}-arousal.mat']
companions: ['training/{night}/{night}.mat']
mirror:
  - https://physionet-open.s3.amazonaws.com/challenge-2018/1.0.0/
  - https://physionet.org/files/challenge-2018/1.0.0/
