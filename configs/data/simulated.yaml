# Synthetic nights. They show that the pipeline works, and say nothing of accuracy.
_target_: hypnotorch.data.sources.simulated.Simulated
name: simulated
n_subjects: 10
n_nights: 1  # for each subject
hours: 4
seed: 0
