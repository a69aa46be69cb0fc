"""What a run can train, each task with its sampler, its loss, its scores and what it exports."""
