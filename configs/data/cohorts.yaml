# Several cohorts in one run.
_target_: hypnotorch.data.named.Cohorts
name: cohorts
names: ???  # named cohorts, YAML files of cohorts, and folders
roots: {}  # your copy of a named cohort, as in +data.roots.shhs=COPY
own: {}  # a cohort's own keys, as in '+data.own.hmc.channels=[C4-M1]'
