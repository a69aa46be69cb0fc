# What is logged by step goes to steps/ in the run's folder. Every logger writes history.csv.
name: csv  # the tracker
