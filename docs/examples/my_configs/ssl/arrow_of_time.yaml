defaults:
  - _self_
  - override /model@_global_.model: embedder

_target_: arrow_of_time.ArrowOfTime
sampling:
  _target_: arrow_of_time.Neighbours
samples_per_recording: 500
