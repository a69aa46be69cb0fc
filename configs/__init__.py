"""The Hydra configs, shipped as `hypnotorch.configs`."""
