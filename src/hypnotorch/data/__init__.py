"""Sources, the store, splits, samplers and the DataModule."""
