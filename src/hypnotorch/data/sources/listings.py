"""A provider's list of a cohort's files, with their checksums. It is fetched once, and kept."""

import io
import re
import tarfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from hypnotorch.data.sources.download import RemoteFile, read_url
from hypnotorch.errors import HypnotorchError
from hypnotorch.files import atomic, write_text

LISTING = "SHA256SUMS.txt"

# PhysioNet's lines, and ours for OpenNeuro, which add the size and the version.
_LINE = re.compile(r"([0-9a-f]{64})\s+\*?(?:\./)?([^\t]+)(?:\t(\d+)\t(\S*))?")
_ANNEX_KEY = re.compile(r"SHA256E-s(\d+)--([0-9a-f]{64})")


def read_listing(path: Path) -> dict[str, RemoteFile]:
    """Return the files of a listing by their paths."""
    return _parse(path.read_text(encoding="utf-8-sig", errors="replace"), str(path))


def fetch_physionet(mirrors: list[str], folder: Path) -> None:
    """Save the listing that PhysioNet keeps beside a database."""
    text = read_url([f"{mirror.rstrip('/')}/{LISTING}" for mirror in mirrors]).decode("latin-1")
    _parse(text, f"{LISTING} from {mirrors[0]}")
    write_text(folder / LISTING, text)


def fetch_openneuro(repository: str, version: str, folder: Path) -> None:
    """Save a version's tables from its Git repository, and a listing of its recordings.

    There a recording is a link to its git-annex key. The `git-annex` branch holds the id under
    which OpenNeuro keeps that content, even after a later version has replaced it.
    """
    ids = {
        key[2]: found[1]
        for name, _, content in _archive(repository, "git-annex")
        if name.endswith(".log.rmet") and (key := _ANNEX_KEY.search(name))
        if (found := re.search(r":V \+([\w.-]+)#", content.decode("latin-1")))
    }
    lines = []
    for name, link, content in _archive(repository, version):
        if key := _ANNEX_KEY.search(link):
            lines.append(f"{key[2]} {name}\t{key[1]}\t{ids.get(key[2], '')}\n")
        elif name.endswith((".tsv", ".json")) and not (folder / name).exists():
            with atomic(folder / name) as scratch:
                scratch.write_bytes(content)
    write_text(folder / LISTING, "".join(lines))


def _parse(text: str, origin: str) -> dict[str, RemoteFile]:
    lines = [_LINE.fullmatch(line.rstrip(" ")) for line in text.splitlines() if line.strip()]
    if not lines or not all(line and _stays_inside(line[2]) for line in lines):
        raise HypnotorchError(f"{origin} is no list of checksums. Remove it, to fetch it again.")
    return {
        line[2]: RemoteFile(
            line[2], line[1], int(line[3] or 0), f"?versionId={line[4]}" if line[4] else ""
        )
        for line in filter(None, lines)
    }


def _stays_inside(name: str) -> bool:
    return not re.search(r"^/|[\\:]", name) and ".." not in PurePosixPath(name).parts


def _archive(repository: str, ref: str) -> Iterator[tuple[str, str, bytes]]:
    """Yield the path, the link's target and the content of each file at a tag or a branch."""
    url = f"{repository.rstrip('/')}/archive/{ref}.tar.gz"
    try:
        with tarfile.open(fileobj=io.BytesIO(read_url([url]))) as archive:
            for member in archive:
                name = member.name.partition("/")[2]
                file = archive.extractfile(member) if member.isfile() else None
                if _stays_inside(name) and not member.isdir():
                    yield name, member.linkname, file.read() if file else b""
    except (tarfile.TarError, EOFError) as error:
        raise HypnotorchError(f"{url} came damaged ({error}). Run this again.") from error
