# Which of these is the epoch that comes next? Then the linear probe.
defaults:
  - _self_
  - override /model@_global_.model: embedder

_target_: hypnotorch.CpcModule
sampling: stretches
n_context: 6  # epochs that the GRU sums up
n_predicted: 4  # epochs after those
n_negatives: 10  # wrong embeddings beside each true one
context_size: 100  # of the GRU
same_recording_negatives: true  # false draws them from other nights
samples_per_recording: 200  # of 20 windows each: as many windows as the other tasks read
batch_size: 32
