"""What a command says: answers on standard output; errors, warnings and progress on standard error."""

import os
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import TYPE_CHECKING

import typer

from app.cli.layout import Table, printable

# Any part of `solver` loads NumPy, which `--help` can do without.
if TYPE_CHECKING:
    from solver.progress import OnProgress, Progress

# Quicker work shows no progress. A log, which cannot redraw a line, gets a new one this seldom.
QUIET_SECONDS = 0.5
LOG_SECONDS = 5.0


def print_blocks(blocks: Iterable[str], *, err: bool = False) -> None:
    """With an empty line between them, and the tables' headings in bold."""

    def styled(block: str) -> str:
        first, line_end, rest = block.partition("\n")
        return (
            typer.style(first, bold=True) + line_end + rest
            if isinstance(block, Table) and block.headed
            else block
        )

    typer.echo("\n\n".join(map(styled, blocks)), err=err)


@contextmanager
def reporting_errors(*, as_json: bool = False, has_secrets: bool = False) -> Iterator[None]:
    """Ends the command with status 1 at a refusal, after the warnings that may explain it."""
    try:
        yield
    except (BrokenPipeError, typer.BadParameter):
        raise  # Typer words a usage error, and ends quietly if the reader has gone, as `head` does.
    except Exception as failure:
        if os.environ.get("APPORTION_LOG_LEVEL") == "debug":
            raise
        from app.operations import render
        from app.problems import Internal, problem_document
        from solver.errors import ApportionError

        if not isinstance(failure, ApportionError):
            # An exception's message may quote the input.
            cause = type(failure).__name__ if has_secrets else repr(failure)
            failure = Internal(f"Unexpected {cause}. APPORTION_LOG_LEVEL=debug shows where.")
        if as_json:
            typer.echo(render(problem_document(failure)), nl=False)
        else:
            for warning in failure.facts.get("warnings", ()):
                notify("Warning", warning, "yellow")
        for fault in failure.facts.get("errors") or [{"detail": failure.detail}]:
            notify("Error", fault["detail"], "red")
        raise typer.Exit(1) from None


def notify(label: str, message: str, colour: str) -> None:
    """On standard error, wrapped only for a terminal so that a log keeps one message a line."""
    text = f"{label}: {printable(message)}"
    if sys.stderr.isatty():
        text = textwrap.fill(text, shutil.get_terminal_size().columns, subsequent_indent="  ")
    typer.echo(typer.style(label, fg=colour, bold=True) + text.removeprefix(label), err=True)


@contextmanager
def showing_progress() -> Iterator["OnProgress"]:
    """A listener that draws a bar on a terminal, and elsewhere writes an occasional line."""
    if sys.stderr.isatty():
        with _bar() as listener:
            yield listener
    else:
        yield _log()


@contextmanager
def _bar() -> Iterator["OnProgress"]:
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

    def listen(step: "Progress") -> None:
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


def _log() -> "OnProgress":
    last = monotonic()

    def listen(step: "Progress") -> None:
        nonlocal last
        if monotonic() - last >= LOG_SECONDS:
            last = monotonic()
            done = f"{step.done / step.total:.0%}" if step.total else f"{step.done:g}"
            typer.echo(f"{printable(step.task)}: {done}", err=True)

    return listen
