# history.csv in the run folder, which every other logger writes too.
name: csv
