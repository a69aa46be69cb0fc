"""The flags that settle an unclear hypnogram, shared by `score` and `inspect`."""

import argparse

from hypnotorch.hypnogram import STAGE_SETS


def add_hypnogram_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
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
