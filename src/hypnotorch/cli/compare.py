"""`hypnotorch compare`: pool folds and seeds into one table and one page."""

import argparse
import logging
from pathlib import Path

from hypnotorch.reports.pooling import compare_runs
from hypnotorch.runs.folder import find_runs
from hypnotorch.terminal import print_table

log = logging.getLogger(__name__)


def run(command: str, arguments: list[str]) -> int:
    """Compare the runs, and write the tables and the page."""
    parser = argparse.ArgumentParser(
        f"hypnotorch {command}", description="Pool the folds and seeds of runs, and compare them."
    )
    parser.add_argument(
        "runs", nargs="+", type=Path, metavar="RUNS", help="folders of or with runs"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("comparison"), metavar="DIR", help="default: comparison"
    )
    args = parser.parse_args(arguments)
    comparison = compare_runs(find_runs(args.runs))
    from hypnotorch.reports.comparison import tables, write_comparison

    page = write_comparison(comparison, args.out)
    for table in tables(comparison, from_best_only=True):
        print(table.title)
        print_table(table.header, table.rows)
    for problem in comparison.problems:
        log.warning(problem)
    print(f"Report: {page}")
    return 0
