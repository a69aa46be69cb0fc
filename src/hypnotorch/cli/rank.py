"""The program of each further process in a distributed run."""

import sys

from hypnotorch.cli import process
from hypnotorch.cli.main import guarded


def _train() -> int:
    from hypnotorch.training.commands import train
    from hypnotorch.training.ranks import receive_job

    process.keep_freed_memory()
    train(receive_job())
    return 0


if __name__ == "__main__":
    sys.exit(guarded(_train))
