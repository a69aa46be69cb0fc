# Guillot and Thorey (2021). To start from their weights: init=robustsleepnet-no-COHORT.
net:
  _target_: hypnotorch.models.RobustSleepNet
  n_filters: 32
  n_heads: 4  # virtual channels
  frame_gru_size: 64  # for each direction
  embedding_size: 50
  epoch_gru_size: 50  # of the GRUs across epochs
  dropout: 0.5
  sequence_length: ${..train.sequence_length}
  step: 3  # epochs between the sequences in which a night is scored
  window: 41  # epochs over which each is then standardised; null is each sequence, and slower

channels: []  # whatever EEG and EOG each night has
preprocessing:
  sfreq: 60
  l_freq: 0.2
  h_freq: null  # Resampling cuts at 30 Hz.
  normalize: recording
  clip_iqr: 20
  flat_microvolts: 2  # so that a dead electrode's noise is not scaled up into a signal

train:
  sampling: sequences
  sequence_length: 21
  sequence_step: 3  # Without overlap, a night would give two steps a pass.
  batch_size: 32
  class_weights: false
  optimizer:
    lr: 1.0e-3
    amsgrad: true  # Adam's AMSGrad variant
  patience: 5

fine_tune:
  optimizer:
    lr: 1.0e-4
