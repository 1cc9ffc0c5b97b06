"""Options for reading an incident log."""

from pydantic import Field

from app.options.base import Text, Texts
from app.options.files import FileOptions
from app.reading.incidents import DateOrder, Window
from solver.system import MAX_NODES


class EstimateOptions(FileOptions):
    since: Text | None = Field(
        default=None, description="The start of the window; by default the first incident's."
    )
    until: Text | None = Field(
        default=None, description="The end of the window; by default the last incident's."
    )
    node_column: Text | None = Field(default=None, description="The column that names the node.")
    start_column: Text | None = Field(
        default=None, description="The column of each incident's start, or of each state's time."
    )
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
    sheet: Text | None = Field(default=None, description="The workbook's sheet, by name or by number from 1.")
    state_column: Text | None = Field(
        default=None, description="The column that says up or down, start or end."
    )
    down_states: Text | None = Field(default=None, description="The states that mean down, as in jam,fault.")
    window: Window = Field(
        default="log", description="With node, each node's window starts at its first row."
    )
    node_windows: Text | None = Field(
        default=None, description="Nodes' own windows, as in a=2025-03-01..;b=2025-01-01..2025-06-01."
    )
    pooled: bool = Field(default=False, description="Give every node of the system the pooled figures.")
    node_count: int | None = Field(
        default=None, ge=1, le=MAX_NODES, description="The nodes watched, with those that never failed."
    )
