"""Sources of users' own import these from here."""

from hypnotorch.data.sources.source import Night as Night
from hypnotorch.data.sources.source import Source as Source
