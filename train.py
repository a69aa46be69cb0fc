"""Train a sleep stager: the same as `hypnotorch train ...`."""

import sys

from hypnotorch.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
