# Your own recordings, under data.root.
_target_: hypnotorch.data.sources.folder.Folder
name: folder
manifest: null  # a table of recording, subject and optionally hypnogram
