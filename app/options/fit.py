"""Options for reading a request log, and for fitting a system to it."""

from typing import Literal

from pydantic import Field

from app.options.base import Text
from app.options.files import FileOptions
from app.reading.incidents import DateOrder
from solver.system import MAX_SERVERS, Balancer, Dispatch


class RequestLogOptions(FileOptions):
    log_format: Text | None = Field(
        default=None,
        description="nginx, haproxy, envoy, csv, jsonl, or an nginx log_format. By default it is detected.",
    )
    time_column: Text | None = Field(default=None, description="The column of each request's time.")
    node_column: Text | None = Field(default=None, description="The column that names the node.")
    duration_column: Text | None = Field(default=None, description="The column of response times.")
    status_column: Text | None = Field(default=None, description="The column that tells errors apart.")
    work_column: Text | None = Field(
        default=None, description="A column that is proportional to service time, such as tokens."
    )
    stamped_at: Literal["start", "end"] | None = Field(
        default=None, description="Whether a column's time is that of a request's start or of its end."
    )
    time_unit: Text | None = Field(
        default=None, description="The unit of plain numbers in columns whose names state none."
    )
    date_order: DateOrder | None = Field(default=None, description="How to read dates like 01/02/2024.")
    sheet: Text | None = Field(default=None, description="The sheet, if the log is a workbook.")
    since: Text | None = Field(default=None, description="Leave out requests logged before this time.")
    until: Text | None = Field(default=None, description="Leave out requests logged after this time.")
    pool: Text | None = Field(
        default=None, description="The upstream, backend or cluster to read, if the log has several."
    )
    servers: int | None = Field(
        default=None, ge=1, le=MAX_SERVERS, description="Each logged node's servers, if they are known."
    )
    node_names: Text | None = Field(
        default=None, description="What the log's nodes are called elsewhere, as in 10.0.0.1:80=web1,..."
    )


class FitOptions(RequestLogOptions):
    dispatch: Dispatch | None = Field(default=None, description="The balancer's rule, if it is known.")
    balancer: Balancer | None = Field(default=None, description="Whose variant of the rule it is.")
