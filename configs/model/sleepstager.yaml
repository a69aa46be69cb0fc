net:
  _target_: hypnotorch.models.SleepStager
  n_spatial_filters: 8  # virtual channels that are mixed from the real ones
  spatial_batch_norm: true  # a batch norm after the spatial filters
  n_filters: [16, 32]
  kernel_seconds: 0.55  # about one spindle or K-complex
  padding_seconds: 0.27  # half the kernel, so that the end of the epoch is read too
  pool_seconds: 0.25
  batch_norm: true
  activation: leaky_relu
  dropout: 0.35
  context: 0  # epochs on each side

channels: [EEG Fpz-Cz, EEG Pz-Oz, EOG horizontal]
preprocessing:
  l_freq: 0.5
  ica: true

train:
  optimizer:
    _target_: torch.optim.AdamW
    lr: 1.0e-4
    weight_decay: 1.0e-3  # on convolution and linear weights only
  gradient_clip: 1.0
  patience: 15
  plateau:
    factor: 0.15  # what the rate is multiplied by
    patience: 7  # passes without a better score before that
