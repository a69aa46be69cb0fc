# Does a window lie between two near ones, or far from both? Then the linear probe.
defaults:
  - relative_positioning
  - _self_

name: temporal_shuffling
