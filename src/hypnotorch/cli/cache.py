"""`hypnotorch cache`: what the store holds, and pruning it."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from hypnotorch.data.pruning import (
    StoreEntry,
    is_in_use,
    list_entries,
    remove_entry,
    unfinished_files,
)
from hypnotorch.errors import HypnotorchError, counted
from hypnotorch.terminal import print_table

_TITLES = {
    "current": "is unchanged",
    "changed": "has changed",
    "gone": "has gone",
    "unknown": "is not known",
}


def run(command: str, arguments: list[str]) -> int:
    """Show the store, and with --prune remove the entries that are out of date."""
    parser = argparse.ArgumentParser(
        f"hypnotorch {command}", description="Show what the store of preprocessed nights holds."
    )
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path("data/cache"), help="default: data/cache"
    )
    parser.add_argument(
        "--prune", action="store_true", help="remove entries whose recording has gone or changed"
    )
    args = parser.parse_args(arguments)
    if not args.folder.is_dir():
        raise HypnotorchError(
            f"{args.folder} is not a folder. Give the data.cache_dir that your runs use."
        )
    entries = list_entries(args.folder)
    groups = {title: [e for e in entries if e.state == state] for state, title in _TITLES.items()}
    print(f"{args.folder} holds {_amount(entries)}.")
    if entries:
        rows = [[title, f"{len(own):,}", _size(own)] for title, own in groups.items() if own]
        print_table(["Its recording", "Files", "Size"], rows)
    stale = [entry for entry in entries if entry.state in ("changed", "gone")]
    stale += [StoreEntry(p, p.stat().st_size, {}, "gone") for p in unfinished_files(args.folder)]
    if args.prune:
        if is_in_use(args.folder):
            raise HypnotorchError(
                f"A running job needs {args.folder}. Prune it when that has ended."
            )
        for entry in stale:
            remove_entry(entry)
        print(f"Removed {_amount(stale)}.")
    elif stale:
        print(f"--prune would remove {_amount(stale)}.")
    if groups["is not known"]:
        print("Files of earlier releases do not name their recording, so they are never pruned.")
    return 0


def _size(entries: Sequence[StoreEntry]) -> str:
    return f"{sum(entry.size for entry in entries) / 1e6:,.1f} MB"


def _amount(entries: Sequence[StoreEntry]) -> str:
    return f"{counted(len(entries), 'file')} ({_size(entries)})"
