"""The program of each further process in a distributed run."""

import logging
import sys

from hypnotorch.cli import process
from hypnotorch.cli.main import run_guarded


def _train() -> int:
    from hypnotorch.experiments.job import Job
    from hypnotorch.experiments.keys import config_key
    from hypnotorch.experiments.train import evaluate, train
    from hypnotorch.naming import spelling
    from hypnotorch.training.ranks import receive_job

    process.keep_freed_memory()
    logging.getLogger("hypnotorch").setLevel(logging.ERROR)  # The first rank has said it all.
    with spelling(config_key):
        job = Job.from_json(receive_job())
        (evaluate if job.evaluated else train)(job)
    return 0


if __name__ == "__main__":
    sys.exit(run_guarded(_train))
