"""Options for reading an incident log."""

from pydantic import Field

from app.options.base import Text, Texts
from app.options.files import FileOptions
from app.reading.incidents import DateOrder


class EstimateOptions(FileOptions):
    since: Text | None = Field(
        default=None, description="The start of the window; by default the first incident's."
    )
    until: Text | None = Field(
        default=None, description="The end of the window; by default the last incident's."
    )
    node_column: Text | None = Field(default=None, description="The column that names the node.")
    start_column: Text | None = Field(default=None, description="The column of each incident's start.")
    end_column: Text | None = Field(default=None, description="The column of each incident's end.")
    duration_column: Text | None = Field(default=None, description="The column of each incident's length.")
    where: Texts = Field(
        default=(), description="Keep only rows with COLUMN=A,B or COLUMN!=A,B. May be repeated."
    )
    timezone: Text | None = Field(
        default=None, description="The zone of times that state none; by default UTC."
    )
    date_order: DateOrder | None = Field(default=None, description="How to read dates like 01/02/2024.")
    time_unit: Text = Field(default="s", description="The unit of the log's plain numbers and of the answer.")
