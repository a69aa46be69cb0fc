# Chambon et al. (2018). Its channels, preprocessing and training are the defaults in train.yaml.
net:
  _target_: hypnotorch.models.SleepStager  # the class of the network
  n_filters: [8, 8]  # filters of the convolutions
  kernel_seconds: 0.5
  padding_seconds: 0.25
  pool_seconds: 0.125  # the length of each pool
  batch_norm: false  # a batch norm after each convolution
  activation: relu  # such as relu, elu or gelu
  dropout: 0.25  # the probability of dropout
  context: 0  # epochs on each side; the paper also tries 2
