# Are two windows near in time, or far apart? Then the linear probe.
defaults:
  - override /model: embedder

name: relative_positioning
tau_pos_seconds: 60  # at most this far apart is near
tau_neg_seconds: 900  # more than this is far
samples_per_recording: 2000
same_recording_negatives: true
dropout: 0.5
batch_size: 256
optimizer:
  _target_: torch.optim.Adam
  lr: 5.0e-4
max_epochs: 50
patience: 10
probe_c: 1.0  # the inverse of the probe's L2 strength
