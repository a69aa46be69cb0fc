"""The program of each further process in a distributed run."""

import logging
import sys

from hypnotorch.cli import process
from hypnotorch.cli.main import run_guarded


def _train() -> int:
    from hypnotorch.experiments.job import Job
    from hypnotorch.experiments.train import train
    from hypnotorch.training.ranks import receive_job

    process.keep_freed_memory()
    logging.getLogger("hypnotorch").setLevel(logging.ERROR)  # The first rank has said it all.
    train(Job.from_json(receive_job()))
    return 0


if __name__ == "__main__":
    sys.exit(run_guarded(_train))
