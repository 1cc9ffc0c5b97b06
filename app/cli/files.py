"""The files that a command reads and writes. `-` stands for standard input or output."""

import os
import sys
from contextlib import nullcontext, suppress
from pathlib import Path

import typer

from solver.errors import Invalid, TooLarge, Unreadable

STANDARD = "-"
# Far above any real file; it stops an endless device or pipe from filling the memory.
MAX_FILE_BYTES = 2**30
STREAMED_ABOVE_BYTES = 2**20


def log_content(name: str) -> bytes | Path:
    """A large file's path, so that it can be streamed; else its bytes, since a pipe cannot be read twice."""
    path = Path(name)
    with suppress(OSError):  # `read_file` words the refusal.
        if name != STANDARD and path.is_file() and path.stat().st_size > STREAMED_ABOVE_BYTES:
            path.open("rb").close()
            return path
    return read_file(name)


def read_file(name: str) -> bytes:
    """Raises `Unreadable` or `TooLarge`."""
    try:
        with nullcontext(sys.stdin.buffer) if name == STANDARD else Path(name).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as failure:
        raise Unreadable(f"Cannot read {name}: {failure.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise TooLarge(f"{name} is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    return data


def check_writable(name: str, inputs: list[str]) -> None:
    """Before the work, so that none is wasted."""
    path = Path(name)
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise Invalid(f"Cannot write {name}: it must be a file in a folder that exists and is writable.")
    if any(path.resolve() == Path(each).resolve() for each in inputs):
        raise Invalid(f"Will not write over the input file {name}.")


def write_file(name: str, data: bytes) -> None:
    """Raises `Invalid` if the file cannot be written."""
    if name == STANDARD:
        typer.echo(data, nl=False)
        return
    try:
        Path(name).write_bytes(data)
    except OSError as failure:
        raise Invalid(f"Cannot write {name}: {failure.strerror}.") from None
