# From the clone's root: `wandb sweep docs/examples/wandb_sweep.yaml`, then `wandb agent SWEEP_ID`.
program: train.py
method: bayes
metric: {name: val/kappa, goal: maximize}  # Its last value is that of the best weights.
parameters:
  model.train.optimizer.lr: {distribution: log_uniform_values, min: 1.0e-4, max: 1.0e-2}
  model.net.dropout: {values: [0.1, 0.25, 0.5]}
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - logger=wandb
  - model=chambon
  - ${args_no_hyphens}  # Hydra takes KEY=VALUE, and not --KEY=VALUE.
