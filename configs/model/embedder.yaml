# The embedder of Banville et al. (2020), and the default under `ssl`. Alone, it trains supervised.
net:
  _target_: hypnotorch.models.SleepStager
  n_filters: [16, 16]
  kernel_seconds: 0.5
  padding_seconds: 0.25
  pool_seconds: 0.125
  batch_norm: true
  activation: relu
  dropout: 0.0
  embedding_size: 100  # the size of an epoch's embedding
