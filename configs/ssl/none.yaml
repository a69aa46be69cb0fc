# Supervised training. The keys of the two tasks that go by distance are declared here, because
# Hydra checks the other arguments of a sweep over `ssl` against this default option.
name: none
tau_pos_seconds: 60  # at most this far apart is near
tau_neg_seconds: 900  # more than this is far
same_recording_negatives: true
dropout: 0.5  # before the pretext task's head
