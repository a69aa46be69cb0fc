"""Downloads that are checked before they get their name."""

import hashlib
import logging
from pathlib import Path

import pooch
import requests

from hypnotorch.errors import HypnotorchError
from hypnotorch.files import identity, lock
from hypnotorch.terminal import progress_bar

log = logging.getLogger(__name__)

_RETRIES = 3
_TIMEOUT = (4, 60)  # seconds to connect, and between packets


def is_intact(path: Path, sha1: str, cache_dir: Path) -> bool:
    """Check a file's checksum, remembering a success until the file changes."""
    key = hashlib.sha256(repr((identity(path), sha1)).encode()).hexdigest()[:32]
    marker = cache_dir / "verified" / key
    if not marker.exists() and pooch.file_hash(str(path), "sha1") == sha1:
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.touch()
    return marker.exists()


def is_reachable(url: str) -> bool:
    try:
        requests.head(url, timeout=_TIMEOUT[0])
    except requests.RequestException:
        return False
    return True


def download(mirror: str, checksums: dict[str, str], folder: Path) -> None:
    """Fetch each relative path in `checksums` into `folder`."""
    pooch.get_logger().setLevel(logging.ERROR)
    registry = {name: f"sha1:{sha1}" for name, sha1 in checksums.items()}
    base = mirror.rstrip("/") + "/"
    fetcher = pooch.Pooch(folder, base, registry, retry_if_failed=_RETRIES)
    downloader = pooch.HTTPDownloader(chunk_size=1 << 20, timeout=_TIMEOUT)
    # The lock makes the jobs of a sweep share one download.
    with lock(folder / "download"), progress_bar() as bar:
        for name in bar.track(registry, description="Downloading"):
            try:
                fetcher.fetch(name, downloader=downloader)
            except (ValueError, requests.RequestException) as error:
                cause = error if isinstance(error, requests.HTTPError) else "the connection broke"
                if not isinstance(error, requests.RequestException):
                    cause = "its checksum is wrong"
                raise HypnotorchError(
                    f"{base}{name} could not be downloaded in {_RETRIES + 1} tries: {cause}. "
                    "Finished files are kept, so run this again, or set data.mirror."
                ) from error
