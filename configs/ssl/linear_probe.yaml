# Logistic regression on the frozen embeddings of ssl.encoder.
defaults:
  - none
  - _self_

name: linear_probe
