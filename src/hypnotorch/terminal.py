"""Progress bars and tables. Messages go through `logging`, under the name `hypnotorch`."""

import logging
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from typing_extensions import override

# Markup is off because file names and overrides are full of square brackets.
console = Console(stderr=True, markup=False, highlight=False, emoji=False)


class MessageHandler(logging.Handler):
    """A log handler that prints above any progress bar, and never wraps a path."""

    @override
    def emit(self, record: logging.LogRecord) -> None:
        prefix, style = {
            logging.WARNING: ("Warning: ", "yellow"),
            logging.ERROR: ("Error: ", "red"),
        }.get(record.levelno, ("", None))
        text = (prefix + record.getMessage()).encode(errors="replace").decode()
        console.print(text, style=style, soft_wrap=True)


def show_messages(level: int = logging.INFO) -> None:
    """Send hypnotorch's messages to the terminal."""
    logger = logging.getLogger("hypnotorch")
    logger.handlers = [MessageHandler()]
    logger.setLevel(level)
    logger.propagate = False


def progress_bar() -> Progress:
    """Return a bar that shows on a terminal only, and only where messages do."""
    wanted = logging.getLogger("hypnotorch").isEnabledFor(logging.INFO)
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not (wanted and console.is_terminal),
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print results to standard output. Piped output is never squeezed to a width."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for position, title in enumerate(header):
        table.add_column(title, justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    output = Console(markup=False, highlight=False, emoji=False)
    if not output.is_terminal:
        output.width = 400
    output.print(table)
