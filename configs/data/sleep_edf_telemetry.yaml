# Sleep-EDF Expanded, telemetry study: 22 subjects, with placebo and temazepam nights.
defaults:
  - sleep_edf_78
  - _self_

name: sleep_edf_telemetry
study: telemetry
