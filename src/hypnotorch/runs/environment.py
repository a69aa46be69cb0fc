"""What a run records of the machine that it began on."""

import datetime
import platform
import subprocess
from contextlib import suppress
from importlib import metadata
from typing import Any

_PACKAGES = "hypnotorch torch lightning torchmetrics hydra-core numpy scipy mne h5py python-picard"
_GIT_DESCRIBE = "git --no-optional-locks describe --always --dirty --abbrev=40 --exclude=*"


def describe_environment() -> dict[str, Any]:
    """Return the time, the commit of the working directory, and the packages' versions."""
    commit = None
    with suppress(OSError, subprocess.SubprocessError):
        done = subprocess.run(_GIT_DESCRIBE.split(), capture_output=True, text=True, timeout=10)
        commit = done.stdout.strip() or None
    versions = {name: metadata.version(name) for name in _PACKAGES.split()}
    return {
        "started": datetime.datetime.now(datetime.UTC).isoformat(),
        "git_commit": commit,
        "versions": {"python": platform.python_version()} | versions,
    }
