# Your own recordings, under data.root. A list of folders there is a list of cohorts.
_target_: hypnotorch.data.sources.folder.Folder
name: folder
# A table of recording, and any of subject, hypnogram, cohort, channels, stage_map, lights_off,
# lights_on and join. null: each folder's own manifest.csv, if it has one.
manifest: null
join_nights: true  # P01_night1 and P01_night2 are one subject
sfreq: null  # Hz, for .npy files, and tables of samples that do not give theirs
unit: null  # of those: V, mV or uV; null is uV
