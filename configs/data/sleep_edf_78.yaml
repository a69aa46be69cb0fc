# Sleep-EDF Expanded, cassette study: 78 subjects, 153 nights.
_target_: hypnotorch.data.sources.sleep_edf.SleepEdf
name: sleep_edf_78
study: cassette  # cassette, telemetry or both
mirror:  # one URL, or several in the order to try them
  - https://physionet-open.s3.amazonaws.com/sleep-edfx/1.0.0/  # PhysioNet's open-data mirror
  - https://physionet.org/files/sleep-edfx/1.0.0/
verify: true  # check local copies against PhysioNet's checksums
wake_margin_minutes: 30
