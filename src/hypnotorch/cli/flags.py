"""Flags that several commands share."""

import argparse

from hypnotorch.hypnogram import STAGE_SETS


def add_sample_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags for arrays and tables of samples."""
    group = parser.add_argument_group("for a .npy file or a table of samples")
    group.add_argument("--sfreq", type=float, metavar="HZ", help="its sampling rate")
    group.add_argument("--unit", help="V, mV or uV (default)")


def add_hypnogram_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the flags that settle an unclear hypnogram, and return their group."""
    parser.add_argument(
        "--stages",
        type=int,
        choices=sorted(STAGE_SETS),
        help="5 (W N1 N2 N3 R), 4 (W Light Deep R), 3 (W NREM R) or 2 (W Sleep)",
    )
    group = parser.add_argument_group("for a hypnogram that is unclear without them")
    group.add_argument(
        "--stage-column", metavar="NAME", help="the column, sheet or scorer that has the stages"
    )
    group.add_argument("--stage-map", metavar="MAP", default="", help="LABEL=STAGE,LABEL=STAGE,...")
    group.add_argument("--epoch-seconds", metavar="S", type=float, help="the length of its epochs")
    return group
