# Phan et al. (2019).
net:
  _target_: hypnotorch.models.SeqSleepNet
  n_filters: 32  # of each channel's filterbank
  hidden_size: 64  # of both recurrent layers, for each direction
  attention_size: 64
  cell: gru  # gru, as in the paper, or lstm
  dropout: 0.25
  sequence_length: ${..train.sequence_length}
  step: 1

channels: [EEG Fpz-Cz]
preprocessing:  # µV; the network standardises each frequency by the training set
  l_freq: 0.3
  h_freq: 40
  normalize: null

train:
  sampling: sequences
  sequence_length: 20
  sequence_step: 1
  batch_size: 32
  class_weights: false
  first_layer_l2: 3.125e-5  # 1e-3 beside a loss that is summed over 32 sequences; it spares the filterbanks
  optimizer:
    lr: 1.0e-4
  max_epochs: 10
  monitor: accuracy
  patience: null
