"""Saved runs and users' configs name this path as a `_target_`."""

from hypnotorch.data.sources.folder import Folder as Folder
