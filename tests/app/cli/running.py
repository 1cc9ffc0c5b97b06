"""Running a command in this process, and reading its tables."""

import json
import re

from typer.testing import CliRunner

from app.cli.commands import command_line

# Two M/M/1 queues. At equal weights each has a mean of 1 / (300 - 100) s.
PLAIN = {"arrival_rate": 200, "nodes": [{"name": name, "service_rate": 300} for name in "ab"]}
FAILING = {
    "arrival_rate": 3,
    "nodes": [
        {"name": "a", "service_rate": 4, "mttf": 50, "mttr": 2},
        {"name": "b", "service_rate": 2, "mttf": 20, "mttr": 1},
    ],
}


def as_text(document):
    return document if isinstance(document, str) else json.dumps(document)


def run(command, document, *flags, status=0):
    result = CliRunner().invoke(command_line, [command, "-", *map(str, flags)], input=as_text(document))
    assert result.exit_code == status, result.output
    return result


def cells(text, first):
    """The rest of the table row that starts with this cell."""
    rows = (re.split(r" {2,}", line.strip()) for line in text.splitlines())
    return next(row[1:] for row in rows if row[0] == first)
