# Supervised training. Every key of the group is declared here, because Hydra checks the other
# arguments of a sweep like `-m ssl=linear_probe,fine_tune` against this default option.
name: none
encoder: null  # RUN/model, for linear_probe and fine_tune
probe_c: 1.0  # the inverse of the probe's L2 strength

# The pretext tasks.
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
