"""The entry point: picks the command, and turns errors into one message."""

import importlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence

from hypnotorch import __version__
from hypnotorch.cli import process
from hypnotorch.cli.spelling import flag
from hypnotorch.errors import error_message, is_user_error, user_traceback
from hypnotorch.naming import spelling

log = logging.getLogger(__name__)

# Each command's module is imported only when it runs, which keeps the others quick.
_MODULES = {
    "train": "configured",
    "prepare": "configured",
    "evaluate": "configured",
    "compare": "compare",
    "score": "score",
    "agree": "agree",
    "explain": "explain",
    "export": "export",
    "inspect": "inspect",
    "cache": "cache",
    "cohorts": "cohorts",
}
_USAGE = """\
usage: hypnotorch COMMAND ...

Train, compare and apply sleep-staging networks.

  train     train and test a model       hypnotorch train model=usleep data=sleep_edf_20
  prepare   download and fill the store  hypnotorch prepare data=sleep_edf_78
  evaluate  test on another cohort       hypnotorch evaluate RUN/model data=folder data.root=PSGS
  compare   pool folds and seeds         hypnotorch compare RUNS... --out DIR
  score     stage new nights             hypnotorch score NIGHT.edf
  agree     compare scorers and models   hypnotorch agree SCORER_A SCORER_B --candidate scored
  explain   find what a stage rests on   hypnotorch explain RUN
  export    write a model as ONNX        hypnotorch export RUN/model --onnx model.onnx
  inspect   show what is read in a file  hypnotorch inspect FILE
  cache     show or prune the store      hypnotorch cache --prune
  cohorts   list the public cohorts      hypnotorch cohorts

`hypnotorch COMMAND --help` says more. To try it offline: hypnotorch train experiment=demo"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"hypnotorch {__version__}" if command == "--version" else _USAGE)
        return 0
    if command not in _MODULES:
        print(f"There is no command '{command}'.\n\n{_USAGE}", file=sys.stderr)
        return 2
    return run_guarded(
        lambda: importlib.import_module(f"hypnotorch.cli.{_MODULES[command]}").run(
            command, arguments
        )
    )


@spelling(flag)
def run_guarded(work: Callable[[], int]) -> int:
    """Run `work` as this process's whole job, and return the exit code."""
    try:
        with process.set_up():
            return work()
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if not is_user_error(error):
            raise
        print(user_traceback(error), end="", file=sys.stderr)
        log.error(error_message(error))
        return 1
    except KeyboardInterrupt as stop:
        log.error("Stopped before the end.")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
