"""The folder that a run leaves, and the pooling of several."""
