# Perslev et al. (2021).
net:
  _target_: hypnotorch.models.USleep
  depth: 12  # levels of the U-Net
  n_filters: 5
  complexity: 1.67  # scales the filters of every level by its root
  skip_connections: true  # join each level of the encoder to the decoder
  kernel_seconds: 0.0703125  # 9 samples at 128 Hz
  odd_kernel: true  # lengthen an even kernel by one sample
  activation: elu

channels: [EEG Fpz-Cz, EEG Pz-Oz, EOG horizontal]
channel_pairs: true
preprocessing:
  sfreq: 128
  h_freq: null
  normalize: recording
  clip_iqr: 20

train:
  sampling: balanced_sequences
  sequence_length: 35
  batch_size: 8  # The paper's 64 at a rate of 1e-7 is for weeks of training on many cohorts.
  class_weights: false
  cohort_balance: 0.5  # half evenly and half by size, as in the paper
  augment: true
  optimizer:
    lr: 2.0e-3
    amsgrad: true
  max_epochs: 200
  monitor: macro_f1
  patience: 40
