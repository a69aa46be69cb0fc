# The keys of a named cohort. Each cohort's file builds on this one, and so can yours.
_target_: hypnotorch.data.Cohort
name: ???
about: ???  # its title, and any of cite, licence, page, nights, people, gigabytes and epochs
recordings: ???  # a regular expression for the end of a recording's path, with a group `night`
hypnograms: []  # templates of a night's scoring, of which the first that exists is read
companions: []  # templates of further files that a night needs
subject: '{night}'  # the template of the person, or of the family
participants: null  # the `file` and the `column` of a table with a row for each value of the group `id`
left_out: []  # nights whose stages are known to be wrong
stage_column: null  # the column that a person scored
stage_map: null  # the stage of each code
own_epochs: false  # scorings may be in epochs of any length that they show
scorers: []  # the values of {scorer} in `hypnograms`
scorer: ''  # one of them, or consensus
labels: {}  # the derivation or the kind that each unclear channel label stands for
mirror: null  # where it is downloaded from; null uses only what is on disk
repository: null  # for OpenNeuro, the Git repository with its tables and checksums
version: ''  # the tag in that repository
verify: true  # check local copies against the provider's checksums
