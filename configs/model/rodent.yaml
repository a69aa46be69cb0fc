# A small SleepStager with context, for epochs of a few seconds. The recipe is ours.
net:
  _target_: hypnotorch.models.SleepStager
  n_spatial_filters: 4
  n_filters: [8, 16]
  kernel_seconds: 0.25  # two cycles of theta
  padding_seconds: 0.125
  pool_seconds: 0.0625
  batch_norm: true
  activation: relu
  dropout: 0.25
  embedding_size: 32
  context: 2  # epochs on each side: R hardly ever follows wake

channels: [EEG1, EEG2, EMG]
preprocessing:
  sfreq: 128
  l_freq: 0.5
  h_freq: null  # The muscle's power lies above the EEG's.
  normalize: recording  # Scaling each epoch would erase the muscle tone that tells R from wake.
  clip_iqr: 20

train:
  sampling: sequences  # so that each epoch is read once a pass, and not once for each neighbour
  sequence_length: 32
  batch_size: 4
  class_weights: true  # R is under a tenth of the day.
  max_epochs: 30
  patience: 5
