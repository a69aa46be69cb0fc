# The first 20 cassette subjects: 39 nights.
defaults:
  - sleep_edf_78
  - _self_

name: sleep_edf_20
subjects: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]
