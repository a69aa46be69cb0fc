"""The LightningModules: staging, the pretext tasks and the linear probe."""
