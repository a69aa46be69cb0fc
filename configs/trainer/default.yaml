# Arguments of Lightning's Trainer; add others with +trainer.NAME=VALUE.
accelerator: auto  # CUDA, else Apple's MPS, else the CPU
devices: 1
num_nodes: 1
precision: auto  # on CUDA bf16-mixed, or 16-mixed on older cards; elsewhere 32-true
# Set any of these, and it holds for every phase in place of the recipe's value.
max_epochs: null
gradient_clip_val: null
limit_train_batches: null
accumulate_grad_batches: null
deterministic: null
