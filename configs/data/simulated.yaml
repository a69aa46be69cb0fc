# Synthetic nights. They show that the pipeline works, and say nothing of accuracy.
_target_: hypnotorch.data.sources.simulated.Simulated
name: simulated
n_subjects: 10  # the number of subjects
n_nights: 1  # for each subject
hours: 4  # the length of each night
seed: 0  # the seed of the simulation
