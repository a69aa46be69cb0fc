"""The flags that settle an unclear hypnogram, shared by `score` and `inspect`."""

import argparse


def add_hypnogram_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("for a hypnogram that is unclear without them")
    group.add_argument("--stage-column", metavar="NAME", help="the column that holds the stages")
    group.add_argument("--stage-map", metavar="MAP", default="", help="like 0=W,1=R,2=N1,9=?")
    group.add_argument("--epoch-seconds", metavar="S", type=float, help="the length of its epochs")
    return group
