"""The program of each further process in a distributed run."""

import logging
import sys

from hypnotorch.cli import process
from hypnotorch.cli.main import guarded


def _train() -> int:
    from hypnotorch.experiments.commands import train
    from hypnotorch.experiments.job import Job
    from hypnotorch.training.ranks import receive_job

    process.keep_freed_memory()
    job = Job.from_json(receive_job())
    job.extend_import_path()
    logging.getLogger("hypnotorch").setLevel(logging.ERROR)  # The first rank has said it all.
    train(job)
    return 0


if __name__ == "__main__":
    sys.exit(guarded(_train))
