"""What the user sees in the terminal: errors, progress and tables."""

import atexit
import gc
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Column, Table

if TYPE_CHECKING:
    from torch6d.report._report import Report


class Commands(click.Group):
    """Turns errors about the input into a message and a non-zero exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        # Importing torch makes a million lasting objects; walking them again and again costs a second.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        try:
            return super().invoke(ctx)
        except (ValueError, FloatingPointError, MemoryError, OSError) as error:
            if os.environ.get("TORCH6D_TRACEBACK") or isinstance(error, BrokenPipeError):
                raise
            raise click.ClickException(str(error) or "out of memory") from None


@contextmanager
def progress_bar(label: str, total: int, *, shown: bool = True) -> Iterator[Callable[[int], None]]:
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not (shown and console.is_terminal)
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


def working(label: str) -> AbstractContextManager[Any]:
    """A spinner, for work whose length is not known."""
    return Console(stderr=True).status(label)


def deliver(report: "Report", out: Path, more_files: Mapping[str, str | bytes] | None = None) -> None:
    """Write the results, then show them."""
    from torch6d.io._output import write_files

    write_files(out, {**(more_files or {}), **report.files()})
    console = Console(markup=False, emoji=False, highlight=False)
    if report.verdict:
        _say(console, f"Verdict: {report.verdict.status}")
        for finding in report.verdict.findings:
            _say(console, f"  - {f'({finding.status}) ' * (finding.status != 'good')}{finding.message}")
    _say(console, *[f"{name}: {value}" for name, value in report.facts.items()])
    _say(console, *[f"Note: {note}" for note in report.notes])
    for content in report.tables:
        columns = [Column(name, justify="right" if i else "left") for i, name in enumerate(content.columns)]
        table = Table(*columns, box=box.SIMPLE_HEAD, title=content.title)
        for row in content.rows:
            table.add_row(*row)
        with console.capture() as captured:
            console.print(table)
        click.echo(_printable(console, captured.get()), nl=False)
    _say(console, f"Report: {out / 'report.html'}")


def _printable(console: Console, text: str) -> str:
    return text.encode(console.encoding, errors="replace").decode(console.encoding)


def _say(console: Console, *lines: str) -> None:
    for line in lines:
        click.echo(_printable(console, line))
