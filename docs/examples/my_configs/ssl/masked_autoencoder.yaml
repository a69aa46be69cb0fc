defaults:
  - _self_
  - override /model@_global_.model: embedder

_target_: masked_autoencoder.MaskedAutoencoder
hidden_share: 0.5
