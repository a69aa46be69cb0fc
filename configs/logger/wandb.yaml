name: wandb
project: null  # null: WANDB_PROJECT, or else hypnotorch
entity: null  # the user or team in W&B
group: null  # null: the sweep, if there is one
tags: []  # beside those in WANDB_TAGS
offline: false  # Without a login it is offline anyway.
