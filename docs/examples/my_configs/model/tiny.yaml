net:
  _target_: tiny_net.TinyNet
  width: 24
train:
  optimizer:
    lr: 0.01
