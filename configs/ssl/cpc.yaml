# Which of these is the epoch that comes next? Then the linear probe.
defaults:
  - _self_
  - override /model@_global_.model: embedder

_target_: hypnotorch.tasks.cpc.Cpc
n_context: 6  # epochs that the GRU sums up
n_predicted: 4  # epochs after those
n_negatives: 10
context_size: 100
same_recording_negatives: true
samples_per_recording: 200  # of 20 windows each: as many windows as the other tasks read
batch_size: 32
