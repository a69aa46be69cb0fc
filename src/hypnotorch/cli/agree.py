"""`hypnotorch agree`: how well scorers and models agree."""

import argparse
from pathlib import Path
from typing import Any

from hypnotorch.agreement.api import agree
from hypnotorch.cli.flags import add_hypnogram_flags
from hypnotorch.errors import counted
from hypnotorch.evaluation.scores import format_interval
from hypnotorch.io.hypnograms import parse_stage_map
from hypnotorch.terminal import print_table

_SHOWN = ("kappa", "accuracy", "macro_f1")


def run(command: str, arguments: list[str]) -> int:
    """Measure the agreement, write its files, and print the main scores."""
    parser = argparse.ArgumentParser(
        f"hypnotorch {command}",
        description="Compare scorers with each other, and models or trainees with them.",
    )
    add = parser.add_argument
    add("scorers", nargs="+", type=Path, metavar="SCORER", help="a hypnogram, or a folder of them")
    add(
        "--candidate",
        nargs="+",
        action="extend",
        type=Path,
        default=[],
        help="the like for one who has no vote, such as the output folder of `score`",
    )
    add("--subject-column", metavar="NAME", help="for one long table: what tells its nights apart")
    add(
        "--scorer-columns",
        nargs="+",
        default=[],
        metavar="NAME",
        help="that table's columns of stages",
    )
    add("--out", type=Path, default=Path("agreement"), metavar="DIR", help="default: agreement")
    add_hypnogram_flags(parser)
    args = parser.parse_args(arguments)
    result = agree(
        args.scorers,
        args.candidate,
        stages=args.stages or 5,
        stage_column=args.stage_column,
        stage_map=parse_stage_map(args.stage_map),
        epoch_seconds=args.epoch_seconds,
        subject_column=args.subject_column,
        scorer_columns=args.scorer_columns,
    )
    page = result.save(args.out)
    if common := result.on_common_nights:
        print(f"On the {counted(common['n_nights'], 'night')} that all have:")
        _print_scores(common["scorers"], common["candidates"])
        print("On the nights that each has. These cannot be compared with each other:")
    _print_scores(result.scorers, result.candidates)
    if len(result.scorers) == 2:
        print(f"Where the two scorers differ, the consensus follows {list(result.scorers)[1]}.")
    print(f"Consensus: {args.out / 'consensus'}\nReport: {page}")
    return 0


def _print_scores(scorers: dict[str, Any], candidates: dict[str, Any]) -> None:
    judged = scorers | {f"{name} (candidate)": entry for name, entry in candidates.items()}
    rows = [_row(name, entry) for name, entry in judged.items() if entry["n_epochs"]]
    print_table(["Against the other scorers", "κ", "Accuracy", "Macro-F1", "Epochs"], rows)


def _row(name: str, entry: dict[str, Any]) -> list[str]:
    scores = (format_interval(entry[key], *entry["intervals"][key]) for key in _SHOWN)
    return [name, *scores, f"{entry['n_epochs']:,}"]
