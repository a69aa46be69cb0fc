# Borra et al. (2020), set for sleep.
net:
  _target_: hypnotorch.models.SincShallowNet
  n_filters: 32
  kernel: 201  # samples: 2 s, one cycle at 0.5 Hz
  padding: same  # same or valid
  first_freq: 0.5  # Hz
  freq_stride: 0.75  # Hz, so that the bands reach from delta to beta
  bandwidth: 2.0  # Hz
  min_freq: 0.25  # Hz
  depth_multiplier: 2  # spatial filters for each band
  pool: 300  # samples; where in the epoch a rhythm occurs hardly matters
  pool_stride: 150  # in samples
  activation: elu
  dropout: 0.5
  momentum: 0.1  # The paper's 0.01 needs hundreds of steps to settle.
