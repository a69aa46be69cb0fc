# Lee et al. (2024): supervised contrastive pre-training, then staging on the frozen backbone.
net:
  _target_: hypnotorch.models.SleePyCo
  filters: [64, 128, 192, 256, 256]  # of the backbone's blocks
  width: 128  # of the pyramid and the transformer
  n_layers: 6  # of the transformer
  n_heads: 8
  past: 9  # epochs before the one that is staged

channels: [EEG Fpz-Cz]
preprocessing:  # µV, unfiltered
  h_freq: null
  normalize: median

pretrain:
  _target_: hypnotorch.SupervisedContrastiveModule
  temperature: 0.07  # what the cosine similarities are divided by
  sampling: {_target_: hypnotorch.data.Epochs, views: 2}  # two views of each scored epoch
  augmentations:
    - {_target_: hypnotorch.data.augmentations.Gain, most: 2}
    - {_target_: hypnotorch.data.augmentations.TimeShift, seconds: 3}
    - {_target_: hypnotorch.data.augmentations.Offset, most: 10}
    - {_target_: hypnotorch.data.augmentations.Mask, share: 0.1}
    - {_target_: hypnotorch.data.augmentations.Noise, share: 0.01}
    - {_target_: hypnotorch.data.augmentations.BandStop, width: 2, highest: 30}
  batch_size: 1024
  optimizer:
    _target_: torch.optim.Adam
    lr: 5.0e-4
    weight_decay: 1.0e-4
  max_epochs: 100
  patience: 7
  scheduler: null

train:
  freeze_encoder: true
  batch_size: 64
  class_weights: false
  optimizer:
    lr: 5.0e-4
    weight_decay: 1.0e-4
  max_epochs: 50
  patience: 5
