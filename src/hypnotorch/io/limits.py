"""Sizes far above real use. Past them a file is taken to be damaged."""

from pathlib import Path

from hypnotorch.errors import HypnotorchError
from hypnotorch.hypnogram import DAY_SECONDS

MAX_SECONDS = 14 * DAY_SECONDS
MAX_CHANNELS = 1024
MAX_TEXT_BYTES = 50_000_000  # a hypnogram or a manifest, unzipped
MAX_MASK_BYTES = 500_000_000  # of a mask for each stage, at the recording's rate
MAX_ROWS = 1_300_000  # one row a second for the longest recording
MAX_CELLS = 10 * MAX_ROWS


class LimitError(HypnotorchError):
    """The file is past one of these limits."""


class TooLongError(LimitError):
    """A recording or a hypnogram spans more than `MAX_SECONDS`."""

    def __init__(self, name: str, seconds: float, at_least: bool = False) -> None:
        super().__init__(
            f"{name} spans {'over ' * at_least}{seconds / DAY_SECONDS:,.4g} days, past the limit "
            f"of {MAX_SECONDS // DAY_SECONDS}. Check its times and their unit, or split it."
        )
        self.seconds = seconds


def check_duration(name: str, seconds: float) -> None:
    """Refuse a recording or hypnogram that spans too long."""
    if not seconds <= MAX_SECONDS:
        raise TooLongError(name, seconds)


def check_channel_count(name: str, count: int) -> None:
    """Refuse a recording with too many channels."""
    if count > MAX_CHANNELS:
        raise LimitError(
            f"{name} claims {count:,} channels, past the limit of {MAX_CHANNELS:,}. "
            "Export it again with only the channels needed."
        )


def check_text_size(path: Path, size: int) -> None:
    """Refuse a hypnogram or manifest of too many bytes."""
    if size > MAX_TEXT_BYTES:
        raise LimitError(
            f"{path} holds {size / 1e6:,.0f} MB, past the limit of {MAX_TEXT_BYTES / 1e6:.0f} MB "
            "for a hypnogram or a manifest. Check that it is the right file."
        )


def check_mask_size(path: Path, size: int) -> None:
    """Refuse masks of the stages that would unpack to too many bytes."""
    if size > MAX_MASK_BYTES:
        raise LimitError(
            f"{path} unpacks to {size / 1e6:,.0f} MB, past the limit of "
            f"{MAX_MASK_BYTES / 1e6:.0f} MB. Save a stage for each epoch."
        )


def check_table_size(path: Path, rows: int, cells: int = 0) -> None:
    """Refuse a table with too many rows or cells."""
    for count, most, noun in ((rows, MAX_ROWS, "rows or entries"), (cells, MAX_CELLS, "cells")):
        if count > most:
            raise LimitError(
                f"{path} has more {noun} than the limit of {most:,}. "
                "Check that it is the right file."
            )


def first_bytes(path: Path, count: int) -> bytes:
    """Return the start of a file that the user named, or say why it cannot be had."""
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise HypnotorchError(f"{path} {cause}. Check the path.")
    try:
        with path.open("rb") as file:
            head = file.read(count)
    except OSError as error:
        raise HypnotorchError(f"{path} cannot be read: {error.strerror}.") from error
    if not head:
        raise HypnotorchError(f"{path} is empty. Copy or export it again.")
    return head
