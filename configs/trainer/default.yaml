# Arguments of Lightning's Trainer; add others with +trainer.NAME=VALUE.
accelerator: auto  # CUDA, else Apple's MPS, else the CPU
devices: 1
num_nodes: 1  # the number of machines
precision: auto  # on CUDA bf16-mixed, or 16-mixed on older cards; elsewhere 32-true
max_epochs: null  # passes of every phase; null follows the model's recipe
gradient_clip_val: null  # for every phase; null follows the model's recipe
limit_train_batches: null  # batches in a pass; null is all
accumulate_grad_batches: null  # batches for each step of the optimiser
deterministic: null  # true uses only deterministic GPU kernels
