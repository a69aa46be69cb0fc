name: wandb
project: hypnotorch
entity: null
group: null  # null: the sweep, if there is one
tags: []
offline: false  # Without a login it is offline anyway.
