"""Options for reading a system."""

from pydantic import (
    Field,
)

from app.options.base import Options, Quantity, Text
from solver.system import Strategy


class FileOptions(Options):
    encoding: Text | None = Field(
        default=None, description="The file's text encoding, where it cannot be detected."
    )


class ReadOptions(FileOptions):
    arrival_rate: Quantity | None = Field(
        default=None,
        description="Replaces the file's arrival rate, as in 350 or 200/min. A CSV of nodes needs it.",
    )
    time_unit: Text | None = Field(
        default=None,
        description="The unit of plain numbers in a file that states none: s (the default), ms, min, ...",
    )
    strategy: Strategy | None = Field(default=None, description="Replaces the file's routing strategy.")
