# Chambon et al. (2018). Its channels, preprocessing and training are the defaults in train.yaml.
net:
  _target_: hypnotorch.models.SleepStager
  n_filters: [8, 8]
  kernel_seconds: 0.5
  padding_seconds: 0.25
  pool_seconds: 0.125
  batch_norm: false
  activation: relu
  dropout: 0.25
  context: 0  # epochs on each side; the paper also tries 2
