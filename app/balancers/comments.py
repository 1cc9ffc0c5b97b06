"""The comments of a written configuration: figures, warnings, and directives that belong elsewhere."""

import re
import textwrap
from collections.abc import Iterable

SIGNATURE = "Weights by Apportion"
# Notes are indented less than this, so a note cannot pass for a directive.
_APART = "#     "
_WRAPPER = textwrap.TextWrapper(
    100, initial_indent="# ", subsequent_indent="#   ", break_on_hyphens=False, break_long_words=False
)


def inert(note: str) -> str:
    """Notes quote users' names. Nothing that ends a line, or means anything to a parser, gets through."""
    return " ".join(re.sub(r"[^A-Za-z0-9 _.,:%()'/=+?-]", "?", note.replace(";", ",")).split())


def commented(notes: Iterable[str]) -> list[str]:
    return [line for note in notes for line in _WRAPPER.wrap(inert(note))]


def heading(figures: Iterable[str], warnings: Iterable[str]) -> list[str]:
    return commented([*figures, *(f"Warning: {warning}" for warning in warnings)])


def holds(configuration: str, warning: str) -> bool:
    """Whether a configuration already says this in full."""
    return inert(warning) in " ".join(configuration.replace("\n#", "\n").split())


def set_apart(where: str, directives: Iterable[str]) -> list[str]:
    """Directives for another part of the file, commented out so that the rest loads as it is."""
    return ["", *commented([where]), *(_APART + line for line in directives)]


def is_ours(configuration: str) -> bool:
    return f"# {SIGNATURE}" in configuration


def directives_apart(configuration: str) -> str:
    """What `set_apart` wrote, without its comment signs. Nothing for a file that is not one of ours."""
    lines = configuration.splitlines() if is_ours(configuration) else []
    return "".join(line.removeprefix(_APART) + "\n" for line in lines if line.startswith(_APART))
