"""Output for people: notes and progress on standard error, results on standard output."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

EXIT_FAILED, EXIT_BAD_INPUT, EXIT_INTERRUPTED = 1, 2, 130


def printable(text: str) -> str:
    """Text with its control characters blanked, so that it cannot move the cursor or break a line."""
    return "".join(char if char.isprintable() else " " for char in text)


def note(*lines: str) -> None:
    """Print lines on standard error."""
    for line in lines:
        click.echo(printable(line), err=True)


def print_json(value: Any) -> None:
    """Print a result as JSON on standard output."""
    click.echo(json.dumps(value, indent=2, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """Print a table on standard output.

    The first `text_columns` are aligned left and the rest right. No figure is ever cut to fit.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for index, title in enumerate(header):
        table.add_column(title, justify="left" if index < text_columns else "right")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=1000).print(table)


@contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Gives a function that moves the bar on. Off a terminal, only its last state is printed."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

    columns = (escape(label), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    done = 0

    class Bar(Progress):
        def get_renderables(self) -> Any:
            # The count is read when the bar is drawn, which keeps a step cheap for the sending loop.
            for task_id in self.task_ids:
                self.update(task_id, completed=done)
            return super().get_renderables()

    def advance(count: int) -> None:
        nonlocal done
        done += count

    on_terminal = sys.stderr.isatty()
    with Bar(
        *columns,
        console=Console(stderr=True),
        transient=on_terminal,
        auto_refresh=on_terminal,
        refresh_per_second=4,
    ) as bar:
        bar.add_task(label, total=total)
        yield advance
