"""Text for a terminal. Users' names pass through `printable`, and nothing here reads markup."""

import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic

import typer
from rich.cells import cell_len

from solver.progress import OnProgress, Progress

# Joiners shape Persian and emoji, and cannot disguise or move other text.
JOINERS = "\u200c\u200d"
# Quicker work shows no progress. A log, which cannot redraw a line, gets a new one this seldom.
QUIET_SECONDS = 0.5
LOG_SECONDS = 5.0


def printable(text: str) -> str:
    """Control characters are spelled out, as in \\x1b."""
    return "".join(each if each.isprintable() or each in JOINERS else ascii(each)[1:-1] for each in text)


def table(rows: Iterable[Sequence[str]], *, headed: bool = True) -> str:
    """Columns as wide as their contents, so that no figure is cut. Under headings, figures align right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = (
            gap + cell if headed and index else cell + gap
            for index, (cell, gap) in enumerate(zip(row, gaps, strict=True))
        )
        lines.append("  ".join(padded).rstrip())
    if headed:
        lines[0] = typer.style(lines[0], bold=True)
    return "\n".join(lines)


def notify(label: str, message: str, colour: str) -> None:
    """On standard error, wrapped only for a terminal so that a log keeps one message a line."""
    text = f"{label}: {printable(message)}"
    if sys.stderr.isatty():
        text = textwrap.fill(text, shutil.get_terminal_size().columns, subsequent_indent="  ")
    typer.echo(typer.style(label, fg=colour, bold=True) + text.removeprefix(label), err=True)


@contextmanager
def showing_progress() -> Iterator[OnProgress]:
    if sys.stderr.isatty():
        with _bar() as listener:
            yield listener
    else:
        yield _log()


@contextmanager
def _bar() -> Iterator[OnProgress]:
    from threading import Timer

    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("Working", total=None)
    (task,) = bar.tasks

    def listen(step: Progress) -> None:
        # Set on the task itself: `update` cannot make a total unknown again, and stops the clock at 100%.
        task.description, task.completed, task.total = printable(step.task), step.done, step.total

    delay = Timer(QUIET_SECONDS, bar.start)
    delay.start()
    try:
        yield listen
    finally:
        delay.cancel()
        delay.join()
        bar.stop()


def _log() -> OnProgress:
    last = monotonic()

    def listen(step: Progress) -> None:
        nonlocal last
        if monotonic() - last >= LOG_SECONDS:
            last = monotonic()
            done = f"{step.done / step.total:.0%}" if step.total else f"{step.done:g}"
            typer.echo(f"{printable(step.task)}: {done}", err=True)

    return listen
