"""`hypnotorch explain`: which bands and channels each stage rests on."""

import argparse
from pathlib import Path

from hypnotorch.errors import HypnotorchError
from hypnotorch.evaluation.scores import format_score
from hypnotorch.runs.folder import RunFolder
from hypnotorch.terminal import print_table


def run(command: str, arguments: list[str]) -> int:
    """Shuffle each band and channel, and print the fall in each stage's F1."""
    parser = argparse.ArgumentParser(
        f"hypnotorch {command}",
        description="Shuffle each band and channel on a run's test nights, and see what is lost.",
    )
    add = parser.add_argument
    add("run", type=Path, metavar="RUN", help="the folder of a trained or evaluated run")
    add(
        "paths", nargs="*", metavar="KEY=PATH", help="for a run that has moved, like data.root=COPY"
    )
    add("--out", type=Path, default=Path("explained"), metavar="DIR", help="default: explained")
    add("--repeats", type=int, default=3, metavar="N", help="shuffles to average (default: 3)")
    add("--device", default="cpu", help="cpu (default), cuda, cuda:N, mps or auto")
    add("--network", metavar="MODULE.CLASS", help="your own class, if the run does not name it")
    args = parser.parse_intermixed_args(arguments)
    if args.repeats < 1:
        raise HypnotorchError(f"--repeats is {args.repeats}, but must be 1 or more.")
    from hypnotorch.experiments.explain import explain

    found = explain(
        RunFolder(args.run), args.out, args.repeats, args.device, args.network, args.paths
    )
    rows = [[case.name, *map(format_score, falls)] for case, falls in found.falls.items()]
    print_table(["Fall in F1", *found.stages], rows)
    print(f"Table: {args.out / 'importance.csv'}\nHeat map: {args.out / 'importance.png'}")
    return 0
