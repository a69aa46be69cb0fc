"""Parallel downloads from several mirrors, which resume, and are checked before they are named."""

import hashlib
import logging
import os
import queue
import shutil
import stat
import threading
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from hypnotorch.errors import HypnotorchError, certificate_error, counted, listing
from hypnotorch.files import file_identity, lock
from hypnotorch.naming import option
from hypnotorch.terminal import progress_bar

if TYPE_CHECKING:
    from requests import Response

log = logging.getLogger(__name__)

_CONNECTIONS = 8
_TIMEOUT = (15, 60)  # seconds to connect, and between packets
_PROBE_TIMEOUT = (6, 2)
_PAUSES = (1, 2, 4, 8, 15, 30, 30, 30)  # seconds between tries that bring no new bytes
_TRIES_BEFORE_FALLBACK = 3  # Later mirrors are slower, so a hiccup is no reason to turn to them.
_WRONG_COPIES = 3  # from one mirror, before it is given up
_CHUNK = 1 << 16


@dataclass
class RemoteFile:
    """A file to download, and how much of it has come."""

    name: str  # the path from a mirror's root, and from the folder
    checksum: str  # SHA-1 or SHA-256
    size: int  # bytes: a guess, until a server tells
    query: str = ""  # pins a version
    fetched: int = 0


class _TransientError(Exception):
    """Another try at the same mirror may work."""


class _WrongCopyError(_TransientError):
    """The file came whole, with another checksum."""


class _RefusedError(Exception):
    """The mirror will not serve this file."""


def is_intact(path: Path, checksum: str, cache_dir: Path) -> bool:
    """Check a file's checksum, remembering a success until the file changes."""
    key = hashlib.sha256(repr((file_identity(path), checksum)).encode()).hexdigest()[:32]
    marker = cache_dir / "verified" / key
    if not marker.exists() and _has_checksum(path, checksum):
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.touch()
    return marker.exists()


def _has_checksum(path: Path, checksum: str) -> bool:
    method = "sha256" if len(checksum) == 64 else "sha1"
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, method).hexdigest() == checksum
    except PermissionError as error:
        raise HypnotorchError(
            f"{path} cannot be read: {error.strerror}. Have its owner run `chmod a+r` on it."
        ) from error


def reachable(mirrors: Sequence[str]) -> list[str]:
    """Return the mirrors that take a connection, however slowly they then reply."""
    import requests

    answered, untrusted = set(), []

    def probe(mirror: str) -> None:
        try:
            requests.head(mirror, timeout=_PROBE_TIMEOUT)
        except requests.ReadTimeout:
            pass
        except (requests.RequestException, ValueError) as error:
            if fault := certificate_error(error):
                untrusted.append(f"{mirror} cannot be used: {fault}.")
            return
        answered.add(mirror)

    # One deadline for all: a timeout covers neither the name's look-up nor its several addresses.
    deadline = time.monotonic() + sum(_PROBE_TIMEOUT) + 1
    probes = [threading.Thread(target=probe, args=(mirror,), daemon=True) for mirror in mirrors]
    for thread in probes:
        thread.start()
    for thread in probes:
        thread.join(max(deadline - time.monotonic(), 0))
    if untrusted and not answered:
        raise HypnotorchError(untrusted[0])
    return [mirror for mirror in mirrors if mirror in answered]


def usable_mirrors(mirror: str | list[str], lack: str) -> list[str]:
    """Return the mirrors that answer. `lack` says what is missing, for when none does."""
    mirrors = list(dict.fromkeys([mirror] if isinstance(mirror, str) else mirror))
    if not mirrors or not all(m.lower().startswith(("http://", "https://")) for m in mirrors):
        raise HypnotorchError(
            f"{option('mirror')} is {mirror!r}. Give an http(s) URL or a list of them, "
            f"or point to a copy with {option('root', 'FOLDER')}."
        )
    if not (reached := reachable(mirrors)):
        raise HypnotorchError(
            f"{lack}, and {listing(mirrors)} cannot be reached. Point to a copy with "
            f"{option('root', 'FOLDER')}, or try simulated nights with "
            f"{option('experiment', 'demo')}."
        )
    if reached[0] != mirrors[0]:
        log.warning(f"{mirrors[0]} cannot be reached, and the next mirror may be much slower.")
    return reached


def fetch_missing(
    mirror: str | list[str], files: list[RemoteFile], folder: Path, title: str
) -> None:
    """Say how much will be downloaded, check that it fits on the disk, and download it."""

    def amount() -> str:
        size = sum(file.size for file in files) / 1e6
        about = f"{size / 1000:.1f} GB" if size >= 1000 else f"{max(size, 1):.0f} MB"
        return counted(len(files), f"{title} file") + f" (about {about})" * (size > 0)

    mirrors = usable_mirrors(mirror, f"{folder} lacks {amount()}")
    if not any(file.size for file in files):
        with ThreadPoolExecutor(_CONNECTIONS) as pool:
            list(pool.map(lambda file: _ask_size(mirrors[0], file), files))
    folder.mkdir(parents=True, exist_ok=True)
    begun = sum(part.stat().st_size for part in folder.rglob(".*.part"))
    if (free := shutil.disk_usage(folder).free) + begun < sum(file.size for file in files):
        raise HypnotorchError(
            f"{amount()} will not fit in {folder}, which has {free / 1e9:.1f} GB free. "
            f"Choose another {option('root')}, or fewer {option('subjects')}."
        )
    log.info(f"Downloading {amount()} from {mirrors[0]} to {folder}.")
    download(mirrors, files, folder)


def _ask_size(mirror: str, file: RemoteFile) -> None:
    import requests

    with suppress(requests.RequestException, KeyError, ValueError):  # The download will tell.
        url = f"{mirror.rstrip('/')}/{quote(file.name)}"
        reply = requests.head(url, timeout=_TIMEOUT, allow_redirects=True)
        file.size = int(reply.headers["Content-Length"]) * reply.ok


def read_url(urls: Sequence[str]) -> bytes:
    """Return a small file that has no checksum, from the first address that has it."""
    import requests

    causes = []
    for url in urls:
        try:
            reply = requests.get(url, timeout=_TIMEOUT)
            reply.raise_for_status()
            return reply.content
        except requests.RequestException as error:
            status = "no connection" if error.response is None else error.response.status_code
            causes.append(f"{url} ({certificate_error(error) or status})")
    raise HypnotorchError(
        f"{listing(causes)} could not be downloaded. Run this again, or point to a copy with "
        f"{option('root', 'FOLDER')}."
    )


def target_folder(root: Path | None, default: Path, damaged: Sequence[Path]) -> Path:
    """Return where to download. A file of the user's is never overwritten, even a damaged one."""
    if damaged:
        log.warning(
            f"{listing(damaged, most=3)}: the checksum is not the provider's. "
            f"To use such files as they are, set {option('verify', False)}."
        )
    return root if root and not damaged and _writable(root) else default


def _writable(folder: Path) -> bool:
    if not folder.exists():
        return _writable(folder.absolute().parent)
    return (
        folder.is_dir()
        and os.access(folder, os.W_OK)
        and bool(folder.stat().st_mode & stat.S_IWUSR)
    )


def download(mirrors: Sequence[str], files: Sequence[RemoteFile], folder: Path) -> None:
    """Fetch each file into `folder`, from the first mirror that delivers it."""
    waiting: queue.SimpleQueue[RemoteFile] = queue.SimpleQueue()
    outcomes: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()
    stop = threading.Event()
    for file in files:
        waiting.put(file)

    def work() -> None:
        try:
            while not stop.is_set():
                _fetch(mirrors, waiting.get_nowait(), folder, stop)
                outcomes.put(None)
        except queue.Empty:
            pass
        except Exception as error:
            outcomes.put(error)

    # The lock makes the jobs of a sweep share one download.
    with lock(folder / "download"), progress_bar() as bar:
        task, left = bar.add_task("Downloading"), len(files)
        try:
            # Daemons, since a pool would hold up Ctrl-C until every stalled read had timed out.
            for _ in range(min(_CONNECTIONS, len(files))):
                threading.Thread(target=copy_context().run, args=[work], daemon=True).start()
            while left:
                fetched, size = sum(f.fetched for f in files), sum(f.size for f in files)
                text = f"Downloading, {fetched / 1e6:,.0f} of {size / 1e6:,.0f} MB"
                bar.update(task, completed=fetched, total=size, description=text)
                try:
                    error = outcomes.get(timeout=0.25)
                except queue.Empty:
                    continue
                if error:
                    raise error
                left -= 1
        finally:
            stop.set()


def _pause(seconds: float, stop: threading.Event) -> None:
    stop.wait(seconds)


def _fetch(mirrors: Sequence[str], file: RemoteFile, folder: Path, stop: threading.Event) -> None:
    path = folder / file.name
    if path.exists() and _has_checksum(path, file.checksum):  # Another job held the lock first.
        file.size = file.fetched = path.stat().st_size
        return
    part = path.with_name(f".{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _fill(mirrors, file, part, stop)
        if not stop.is_set():
            part.replace(path)
    except OSError as error:
        raise HypnotorchError(
            f"{path} cannot be written: {error.strerror}. What was fetched is kept, so mend that "
            f"and run this again, or choose another {option('root')}."
        ) from error


def _fill(mirrors: Sequence[str], file: RemoteFile, part: Path, stop: threading.Event) -> None:
    """Try until `part` is whole, every mirror is ruled out, or nothing has come for minutes."""
    usable, causes = list(mirrors), {}
    wrong: Counter[str] = Counter()
    idle = furthest = 0
    while usable and idle <= len(_PAUSES):
        if idle:
            _pause(_PAUSES[idle - 1], stop)
        tried = usable[:1] if idle < _TRIES_BEFORE_FALLBACK else usable[:]
        for mirror in tried:
            if stop.is_set():
                return
            try:
                _continue(f"{mirror.rstrip('/')}/{quote(file.name)}{file.query}", file, part, stop)
                return
            except (_TransientError, _RefusedError) as fault:
                causes[mirror] = str(fault)
                if isinstance(fault, _WrongCopyError):
                    wrong[mirror] += 1
                    furthest = 0
                if isinstance(fault, _RefusedError) or wrong[mirror] == _WRONG_COPIES:
                    usable.remove(mirror)
        advanced = file.fetched > furthest or tried[0] not in usable
        idle, furthest = 0 if advanced else idle + 1, max(furthest, file.fetched)
    told = "; ".join(f"from {mirror}, {cause}" for mirror, cause in causes.items())
    raise HypnotorchError(
        f"{file.name} could not be downloaded: {told}. "
        f"What was fetched is kept, so run this again, or set {option('mirror')}."
    )


def _continue(url: str, file: RemoteFile, part: Path, stop: threading.Event) -> None:
    """Add the rest of the file to `part`, and check the whole."""
    import requests

    file.fetched = part.stat().st_size if part.exists() else 0
    headers = {"Accept-Encoding": "identity"}  # or a range would count compressed bytes
    if file.fetched:
        headers["Range"] = f"bytes={file.fetched}-"
    try:
        with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT) as reply:
            if reply.status_code != 416 or not file.fetched:  # 416: we have all that there is
                _receive(reply, file, part, stop)
    except requests.Timeout as error:
        raise _TransientError("no reply came") from error
    except requests.RequestException as error:
        if fault := certificate_error(error):
            raise _RefusedError(fault) from error
        raise _TransientError("the connection broke") from error
    if not stop.is_set() and not _has_checksum(part, file.checksum):
        part.unlink()
        file.fetched = 0
        raise _WrongCopyError("its checksum is wrong")
    file.size = file.fetched


def _receive(reply: "Response", file: RemoteFile, part: Path, stop: threading.Event) -> None:
    status = reply.status_code
    if status >= 500 or status in (408, 429):
        raise _TransientError(f"the answer was {status}")
    if status not in (200, 206):
        raise _RefusedError(f"the answer was {status}")
    if stop.is_set():  # The lock is gone, so the part may be another process's by now.
        return
    if status == 200:  # A server that ignores the range sends the file from its start.
        file.fetched = 0
    length = reply.headers.get("Content-Length", "")
    if length.isdecimal():
        file.size = file.fetched + int(length)
    with part.open("ab" if file.fetched else "wb") as output:
        for chunk in reply.iter_content(_CHUNK):
            if stop.is_set():
                return
            file.fetched += output.write(chunk)
            output.flush()
    if length.isdecimal() and file.fetched < file.size:
        raise _TransientError("the connection broke")
