# Logistic regression on the frozen embeddings of an exported model.
name: linear_probe
encoder: null  # RUN/model
probe_c: 1.0  # the inverse of the L2 strength
