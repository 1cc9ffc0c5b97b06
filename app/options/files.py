"""Options for reading a system."""

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from app.options.base import Options, Quantity, Text
from app.reading.schema import as_keyword
from solver.system import Balancer, Dispatch, Strategy


class FileOptions(Options):
    encoding: Text | None = Field(
        default=None, description="The file's text encoding, where it cannot be detected."
    )


class ReadOptions(FileOptions):
    needs_arrival_rate: ClassVar[bool] = True
    """False for a question whose answer does not depend on it."""

    arrival_rate: Quantity | None = Field(
        default=None,
        description="Replaces the file's arrival rate, as in 350 or 200/min. A table of nodes needs it.",
    )
    time_unit: Text | None = Field(
        default=None,
        description="The unit of plain numbers in a file that states none: s (the default), ms, min, ...",
    )
    strategy: Strategy | None = Field(default=None, description="Replaces the file's routing strategy.")
    dispatch: Annotated[Dispatch, BeforeValidator(as_keyword)] | None = Field(
        default=None, description="Replaces the file's rule for choosing among the eligible nodes."
    )
    balancer: Annotated[Balancer, BeforeValidator(as_keyword)] | None = Field(
        default=None, description="Replaces the file's balancer, whose variant of the rule is used."
    )
    sheet: Text | None = Field(default=None, description="The workbook's sheet, by name or by number from 1.")

    def for_reader(self) -> dict[str, Any]:
        """The keyword arguments of `app.reading.read_system` that these options settle."""
        names = ("arrival_rate", "time_unit", "encoding", "strategy", "dispatch", "balancer", "sheet")
        return {name: getattr(self, name) for name in (*names, "needs_arrival_rate")}
