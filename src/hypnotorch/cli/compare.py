"""`hypnotorch compare`: pool folds and seeds into one table and one page."""

import argparse
import logging
from pathlib import Path

from hypnotorch.errors import counted, require_extra
from hypnotorch.evaluation.scores import HEADLINE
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
    parser.add_argument(
        "--metric", choices=list(HEADLINE), help="the score of the figures and the paired test"
    )
    parser.add_argument(
        "--logger", choices=["wandb", "mlflow"], help="also log the pooled results as one run"
    )
    args = parser.parse_args(arguments)
    if args.logger == "mlflow":
        require_extra("mlflow", "mlflow", "--logger mlflow")
    comparison = compare_runs(find_runs(args.runs))
    from hypnotorch.reports.comparison import tables, write_comparison

    written = write_comparison(comparison, args.out, args.metric)
    for table in tables(comparison, args.metric or "kappa", from_best_only=True):
        print(table.title)
        print_table(table.header, table.rows)
    for problem in comparison.problems:
        log.warning(problem)
    if count := len(warnings := comparison.run_warnings):
        log.warning(
            f"The runs have {counted(count, 'warning')}, which the report lists. {warnings[0]}"
        )
    print(f"Report: {written.page}")
    if args.logger:
        from hypnotorch.tracking.study import log_comparison

        log_comparison(args.logger, comparison, written)
    return 0
