# Phan et al. (2022).
net:
  _target_: hypnotorch.models.SleepTransformer
  frame_blocks: 4  # of the transformer over an epoch's frames
  epoch_blocks: 4  # of the transformer over epochs
  n_heads: 8  # of attention in each block
  feed_forward_size: 1024  # in each block
  attention_size: 64  # of the attention that pools the frames
  classifier_size: 1024  # of the two dense layers
  dropout: 0.1
  sequence_length: ${..train.sequence_length}
  step: 1  # epochs between the sequences that score a night

channels: [EEG Fpz-Cz]
preprocessing:  # µV; the network standardises each frequency by the training set
  l_freq: 0.3
  h_freq: 40
  normalize: null

train:
  sampling: sequences
  sequence_length: 21
  batch_size: 32
  class_weights: false
  optimizer:
    lr: 1.0e-4
    weight_decay: 1.0e-4  # Adam adds it to the gradient, as an L2 term does.
  max_epochs: 200
  monitor: accuracy
  patience: 40
