# Your own recordings, under data.root. A list of folders there is a list of cohorts.
_target_: hypnotorch.data.sources.folder.Folder  # the class that finds the nights
name: folder  # what reports call these data
manifest: null  # a table of recordings and their subjects; null is each folder's manifest.csv, if any
join_nights: true  # P01_night1 and P01_night2 are one subject
sfreq: null  # Hz, for .npy files, and tables of samples that do not give theirs
unit: null  # the unit of those files: V, mV or uV; null is uV
