# @package _global_
# For `hypnotorch evaluate robustsleepnet-no-sleep-edf`: the authors' test on all 197 nights.
defaults:
  - override /data: sleep_edf_100

data:
  channels: [EEG Fpz-Cz, EEG Pz-Oz, EOG horizontal]
  wake_margin_minutes: 30
published: {accuracy_by_night: 0.830, macro_f1_by_night: 0.744, kappa_by_night: 0.755}
