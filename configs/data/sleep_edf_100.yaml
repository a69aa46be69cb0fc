# All of Sleep-EDF Expanded: both studies, 100 subjects, 197 nights.
defaults:
  - sleep_edf_78
  - _self_

name: sleep_edf_100
study: both
