# Supratak and Guo (2020).
net:
  _target_: hypnotorch.models.TinySleepNet
  n_filters: 128
  lstm_size: 128  # units of the LSTM
  dropout: 0.5
  sequence_length: ${..train.sequence_length}

channels: [EEG Fpz-Cz]
preprocessing:  # µV, unfiltered
  h_freq: null
  normalize: median  # An offset of millivolts swamps the signal in half precision.

train:
  sampling: consecutive_sequences  # The LSTM's state carries on through a night.
  sequence_length: 20
  batch_size: 15
  class_weights: {N1: 1.5}  # the other stages have 1
  augmentations:
    - _target_: hypnotorch.data.augmentations.SequenceShift
  first_layer_l2: 1.0e-3  # on all four convolutions
  optimizer:
    lr: 1.0e-4
  gradient_clip: 5
  max_epochs: 200
  monitor: macro_f1
  patience: null
  reestimate_norms: true  # Dropout comes before the batch norms.
