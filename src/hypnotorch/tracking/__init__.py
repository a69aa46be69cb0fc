"""Sending a run to a CSV file, Weights & Biases, MLflow or TensorBoard."""
